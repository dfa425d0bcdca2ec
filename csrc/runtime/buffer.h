// Owned arrays.
#pragma once

#include <new>
#include "simd/pack.h"

namespace tmn::TMN_TARGET {

// An uninitialised array. Stands in for std::vector: see Note [One copy per target].
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(int64_t size) { reserve(size); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { ::operator delete(block_); }

  // Growing discards the contents.
  T* reserve(int64_t size) {
    if (size > capacity_) {
      void* grown = ::operator new(size * sizeof(T) + 63);
      ::operator delete(block_);
      block_ = grown;
      data_ = reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(grown) + 63) & ~uintptr_t{63});
      capacity_ = size;
    }
    return data_;
  }
  T* zeros(int64_t size) {
    reserve(size);
    if (size > 0) __builtin_memset(static_cast<void*>(data_), 0, size * sizeof(T));
    return data_;
  }
  operator T*() const { return data_; }

 private:
  void* block_ = nullptr;
  T* data_ = nullptr;
  int64_t capacity_ = 0;
};

template <class T>
TMN_INLINE void fill(T* to, int64_t count, T value) {
  for (int64_t i = 0; i < count; ++i) to[i] = value;
}

template <class T>
TMN_INLINE void copy(T* to, const T* from, int64_t count) {
  for (int64_t i = 0; i < count; ++i) to[i] = from[i];
}

}  // namespace tmn::TMN_TARGET
