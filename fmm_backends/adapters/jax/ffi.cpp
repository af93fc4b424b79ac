// An XLA custom call that hands its buffers to a Python function, on whichever thread XLA uses.

#include "xla/ffi/api/ffi.h"

#include <nanobind/nanobind.h>
#include <pthread.h>

#include <condition_variable>
#include <mutex>
#include <new>
#include <string_view>

namespace nb = nanobind;
namespace ffi = xla::ffi;

namespace {

// Counts the calls that are in Python, and turns new ones away once the interpreter is exiting:
// a thread that asks for the GIL after that is killed, and takes the process with it.
class Gate {
 public:
  bool enter() {
    std::lock_guard lock(mutex_);
    inside_ += open_;
    return open_;
  }

  void leave() {
    std::lock_guard lock(mutex_);
    if (--inside_ == 0) empty_.notify_all();
  }

  void close() {
    std::unique_lock lock(mutex_);
    open_ = false;
    empty_.wait(lock, [this] { return inside_ == 0; });
  }

 private:
  std::mutex mutex_;
  std::condition_variable empty_;
  int inside_ = 0;
  bool open_ = true;
};

// Neither is ever freed, since XLA's threads may outlive static destructors.
Gate& gate = *new Gate;
nb::handle callback;

// A forked child has none of the threads that were inside, and would wait for them at its exit.
[[maybe_unused]] const int registered = pthread_atfork(nullptr, nullptr, [] { new (&gate) Gate; });

nb::object view(const ffi::AnyBuffer& buffer, int access) {
  static char nothing;  // an empty buffer may have no address
  char* data = buffer.size_bytes() ? static_cast<char*>(buffer.untyped_data()) : &nothing;
  PyObject* memory = PyMemoryView_FromMemory(data, buffer.size_bytes(), access);
  if (!memory) throw nb::python_error();
  return nb::steal(memory);
}

ffi::Error call_python(std::string_view call, ffi::RemainingArgs inputs,
                       ffi::RemainingRets outputs) {
  nb::gil_scoped_acquire gil;
  try {
    nb::list views;
    for (size_t i = 0; i < inputs.size(); ++i) {
      views.append(view(inputs.get<ffi::AnyBuffer>(i).value(), PyBUF_READ));
    }
    for (size_t i = 0; i < outputs.size(); ++i) {
      views.append(view(*outputs.get<ffi::AnyBuffer>(i).value(), PyBUF_WRITE));
    }
    callback(nb::str(call.data(), call.size()), *views);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

ffi::Error handle(std::string_view call, ffi::RemainingArgs inputs, ffi::RemainingRets outputs) {
  if (!gate.enter()) return {ffi::ErrorCode::kCancelled, "fmm_backends: Python is exiting"};
  ffi::Error outcome = call_python(call, inputs, outputs);
  gate.leave();
  return outcome;
}

XLA_FFI_DEFINE_HANDLER(
    kHandle, handle,
    ffi::Ffi::Bind().Attr<std::string_view>("call").RemainingArgs().RemainingRets());

}  // namespace

NB_MODULE(_ffi, module) {
  module.def(
      "handler",
      [](nb::callable function) {
        callback = function.release();
        return nb::capsule(reinterpret_cast<void*>(kHandle));
      },
      "The FFI handler, which calls function(call, *inputs, *outputs) on views of XLA's buffers.");
  module.def(
      "close", [] { gate.close(); }, nb::call_guard<nb::gil_scoped_release>(),
      "Waits for the calls that are running, and makes later ones fail without touching Python.");
}
