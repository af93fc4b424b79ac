// Adds a leaf's product to every block of C that needs it.
#pragma once

#include <algorithm>

#include "matrix.hpp"
#include "prefetch.hpp"
#include "schedule.hpp"

namespace fmm {

// A row of tiles in scratch, and where it lies in the leaf's product.
struct Strip {
  const char* values = nullptr;
  Index stride = 0;
  Index row = 0, rows = 0, column = 0, columns = 0;
};

struct Writer {
  const Kernels* kernels;
  const Matrix *c, *bias;
  double beta;
  Terms terms;
  const std::vector<bool>* is_first;  // null once this leaf has been to C
  Weight weight;
  Index block_rows, block_columns;

  void prefetch(const Strip& strip, Prefetches& list) const {
    for_each_target(strip, [&](Index, Index, Index, const Patch& patch) {
      list.add({patch.c, patch.columns * info(c->type).size}, patch.rows, patch.c_stride);
    });
  }

  void write(const Strip& strip) const {
    const AddPatch add = info(c->type).parts == 1 ? kernels->add_patch : kernels->add_complex_patch;
    for_each_target(strip, [&](Index t, Index row, Index column, const Patch& patch) {
      const double coefficient = terms[t].coefficient;
      const Start start{bias->data ? bias->at(row, column) : nullptr, bias->rows.stride,
                        bias->columns.stride, beta};
      add(patch, {coefficient * weight.real, coefficient * weight.imag},
          c->scale(row, column, kernels->size, true),
          is_first && (*is_first)[t] ? &start : nullptr);
    });
  }

 private:
  template <class Visit>
  void for_each_target(const Strip& strip, Visit visit) const {
    if (strip.rows == 0) return;
    for (Index t = terms.begin(), end = terms.end(); t < end; ++t) {
      const Term term = terms[t];
      const Index row = term.row * block_rows + strip.row;
      const Index column = term.column * block_columns + strip.column;
      const Index rows = std::min(strip.rows, c->rows.count - row);
      const Index columns = std::min(strip.columns, c->columns.count - column);
      if (rows <= 0 || columns <= 0) continue;
      visit(t, row, column,
            Patch{c->at(row, column), strip.values, c->rows.stride, strip.stride, rows, columns});
    }
  }
};

}  // namespace fmm
