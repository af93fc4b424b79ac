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
    for_each_target(strip, [&](Index, Index, Index row, Index column, Index count) {
      list.add({c->at(row, column), count * info(c->type).size});
    });
  }

  void write(const Strip& strip) const {
    const AddRow add = info(c->type).parts == 1 ? kernels->add_row : kernels->add_complex_row;
    for_each_target(strip, [&](Index t, Index i, Index row, Index column, Index count) {
      const double coefficient = terms[t].coefficient;
      const RowStart start{bias->data ? bias->at(row, column) : nullptr, bias->columns.stride,
                           beta};
      add(c->at(row, column), strip.values + i * strip.stride, count,
          {coefficient * weight.real, coefficient * weight.imag},
          c->scale(row, column, kernels->size, true),
          is_first && (*is_first)[t] ? &start : nullptr);
    });
  }

 private:
  template <class Visit>
  void for_each_target(const Strip& strip, Visit visit) const {
    for (Index i = 0; i < strip.rows; ++i) {
      for (Index t = terms.begin(), end = terms.end(); t < end; ++t) {
        const Term term = terms[t];
        const Index row = term.row * block_rows + strip.row + i;
        const Index column = term.column * block_columns + strip.column;
        const Index count = std::min(strip.columns, c->columns.count - column);
        if (row < c->rows.count && count > 0) visit(t, i, row, column, count);
      }
    }
  }
};

}  // namespace fmm
