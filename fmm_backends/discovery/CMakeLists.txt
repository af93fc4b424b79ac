fmm_module(_flips flips/module.cpp)
