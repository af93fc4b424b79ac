// Borrows the OpenMP threads of the framework that called, without linking against its runtime.
//
// Those threads spin for milliseconds after each of PyTorch's operators. Our own would have to
// share the cores with them, which costs a fifth of a 20 ms product.
#pragma once

#include <functional>

namespace fmm {

// Whether the teams that this thread leads should borrow.
void borrow_openmp(bool borrow);

// Runs work(member) for each member below `size`, all at once. Returns false, having run nothing,
// if borrowing is off or too few threads are to be had.
bool run_on_openmp(int size, const std::function<void(int)>& work);

}  // namespace fmm
