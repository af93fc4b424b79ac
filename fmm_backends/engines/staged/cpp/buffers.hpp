// Checked views of Python buffers. Whatever passes here can be read, or written, in bounds.
#pragma once

#include <nanobind/nanobind.h>

#include <deque>
#include <stdexcept>
#include <string>
#include <vector>

#include "loops/duplicates.hpp"

namespace fmm {

inline void require(bool condition, const char* argument, const char* must) {
  if (!condition) throw std::invalid_argument(std::string(argument) + " must " + must);
}

inline Type type_named(const std::string& name) {
  for (int i = 0; i < kTypes; ++i) {
    if (name == kTypeInfo[i].name) return static_cast<Type>(i);
  }
  throw std::invalid_argument("the engine has no type named " + name);
}

// Whether a matrix has contiguous rows, no two of which share a byte.
inline bool is_writable(const Matrix& x) {
  const Index size = info(x.type).size;
  return (x.columns.count <= 1 || x.columns.stride == size) &&
         (x.rows.count <= 1 || std::abs(x.rows.stride) >= x.columns.count * size);
}

// Marks an operand whose diagonal is to be read as zeros.
struct Hollow {
  nanobind::object matrix;
};

// Keeps the buffers of one call alive and in place until it ends.
class Buffers {
 public:
  ~Buffers() {
    for (Py_buffer& view : views_) PyBuffer_Release(&view);
  }

  Matrix matrix(const char* name, nanobind::handle object, Type type, bool writable = false) {
    const Matrix x = any_matrix(name, object, type, writable);
    require(!writable || is_writable(x), name, "have contiguous rows and not overlap itself");
    return x;
  }

  Matrix operand(const char* name, nanobind::handle object, Type type) {
    const bool is_hollow = nanobind::isinstance<Hollow>(object);
    Matrix x = matrix(name, is_hollow ? nanobind::cast<Hollow&>(object).matrix : object, type);
    return x.is_hollow = is_hollow, x;
  }

  // A writable matrix in either order.
  Matrix block(const char* name, nanobind::handle object, Type type) {
    const Matrix x = any_matrix(name, object, type, true);
    require(is_writable(x) || is_writable(x.transposed()), name,
            "be contiguous one way and not overlap itself");
    return x;
  }

  // The rows of a stack of matrices.
  Lines lines(const char* name, nanobind::handle object, Type type, bool writable = false) {
    const int dimensions = std::max(2, nanobind::cast<int>(object.attr("ndim")));
    const Py_buffer& view =
        borrow(name, object, dimensions, info(type).size, info(type).parts, writable);
    std::vector<char*> starts{static_cast<char*>(view.buf)};
    for (int axis = 0; axis < dimensions - 1; ++axis) {
      std::vector<char*> finer;
      finer.reserve(starts.size() * view.shape[axis]);
      for (char* const start : starts) {
        for (Index i = 0; i < view.shape[axis]; ++i)
          finer.push_back(start + i * view.strides[axis]);
      }
      starts = std::move(finer);
    }
    return {std::move(starts), type, {view.shape[dimensions - 1], view.strides[dimensions - 1]}};
  }

  // `count` contiguous entries of `size` bytes.
  char* vector(const char* name, nanobind::handle object, Index count, Index size,
               bool writable = false) {
    const Py_buffer& view = borrow(name, object, 1, size, 1, writable);
    require(view.shape[0] == count && (count <= 1 || view.strides[0] == size), name,
            "be contiguous and of the right length");
    return static_cast<char*>(view.buf);
  }

  // Attaches a pair of factor vectors, for the rows and the columns, unless `factors` is None.
  void scale(Matrix& x, nanobind::handle factors, Index size) {
    if (factors.is_none()) return;
    require(nanobind::len(factors) == 2, "factors", "be a pair of vectors");
    x.rows.factors = vector("factors", factors[0], x.rows.count, size);
    x.columns.factors = vector("factors", factors[1], x.columns.count, size);
  }

 private:
  Matrix any_matrix(const char* name, nanobind::handle object, Type type, bool writable) {
    const Py_buffer& view = borrow(name, object, 2, info(type).size, info(type).parts, writable);
    char* const data = static_cast<char*>(view.buf);
    return {data, type, {view.shape[0], view.strides[0]}, {view.shape[1], view.strides[1]}};
  }

  const Py_buffer& borrow(const char* name, nanobind::handle object, int dimensions, Index size,
                          Index parts, bool writable) {
    Py_buffer& view = views_.emplace_back();
    if (PyObject_GetBuffer(object.ptr(), &view, PyBUF_STRIDES | (writable ? PyBUF_WRITABLE : 0))) {
      views_.pop_back();
      throw nanobind::python_error();
    }
    require(view.ndim == dimensions, name, dimensions > 1 ? "be a matrix" : "be a vector");
    require(view.itemsize == size, name, "have entries of its type's size");
    auto offsets = reinterpret_cast<std::uintptr_t>(view.buf);
    for (int i = 0; i < dimensions; ++i) {
      require(view.shape[i] < kLongest, name, "be shorter than 2^40 each way");
      if (view.shape[i] > 1) offsets |= view.strides[i];
    }
    // The kernels read from any address: weights mapped from a file may lie at an odd one.
    require(!writable || view.len == 0 || offsets % (size / parts) == 0, name, "be aligned");
    return view;
  }

  static constexpr Index kLongest = Index{1} << 40;
  std::deque<Py_buffer> views_;
};

}  // namespace fmm
