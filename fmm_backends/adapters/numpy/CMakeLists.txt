execute_process(COMMAND "${Python_EXECUTABLE}" -c "import numpy; print(numpy.get_include())"
                OUTPUT_VARIABLE numpy_include OUTPUT_STRIP_TRAILING_WHITESPACE
                COMMAND_ERROR_IS_FATAL ANY)

fmm_module(_hook hook.cpp)
target_include_directories(_hook SYSTEM PRIVATE "${numpy_include}")
