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

// An array that grows at its end, for plain structs.
template <class T>
class List {
 public:
  int64_t size() const { return size_; }
  T* begin() const { return data_[current_]; }
  T* end() const { return begin() + size_; }
  T& operator[](int64_t i) const { return begin()[i]; }

  void push(const T& item) {
    if (size_ == capacity_) grow();
    begin()[size_] = item;
    ++size_;
  }
  void shorten(int64_t size) { size_ = size; }

 private:
  TMN_OUTLINE void grow() {
    capacity_ = max<int64_t>(2 * capacity_, 32);
    T* grown = data_[1 - current_].reserve(capacity_);
    for (int64_t i = 0; i < size_; ++i) grown[i] = begin()[i];
    current_ = 1 - current_;
  }

  Buffer<T> data_[2];
  int current_ = 0;
  int64_t size_ = 0, capacity_ = 0;
};

// Deletes an object from `new`. Stands in for std::unique_ptr.
template <class T>
class Owned {
 public:
  explicit Owned(T* object) : object_(object) {}
  Owned(const Owned&) = delete;
  Owned& operator=(const Owned&) = delete;
  ~Owned() { delete object_; }

  T& operator*() const { return *object_; }
  T* operator->() const { return object_; }

 private:
  T* const object_;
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
