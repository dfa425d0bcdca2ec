// Quadratic forms in v = (1, x - origin), for some components of a row. They are symmetric.
#pragma once

#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

// A single form of a job is one of its derivatives, which draws then estimate as a Response.
enum class Role { kFactor, kCotangent, kTangent };

// The factors of a product.
struct Forms {
  const Square* each[kMaxQuadraticForms] = {};
  int count = 0;
  Role role = Role::kFactor;

  const Square& operator[](int k) const { return *each[k]; }
  void add(const Square& form) { each[count++] = &form; }
};

// The mean of a form, given E[v v'].
inline double mean_of(const Square& form, const Square& products) {
  double sum = 0;
  for (int64_t a = 0; a < form.size; ++a) sum += dot(form[a], products[a], form.size);
  return sum;
}

// to += weight * from
inline void add_multiple(Square& to, double weight, const Square& from) {
  for (int64_t a = 0; a < to.size; ++a) add_rows(to[a], from[a], 0, &weight, 0, 1, 0, to.size);
}

// The derivative of the product of the forms in form k, where each is at its mean.
inline double slope_of_product(const Forms& forms, int k, const Square& products) {
  double slope = 1;
  for (int l = 0; l < forms.count; ++l) slope *= l == k ? 1 : mean_of(forms[l], products);
  return slope;
}

// The symmetric part of one of a job's forms, in some components of a row.
inline void read_form(const double* given, int64_t side, const TruncatedRow& row, Square& form) {
  form.zeros(row.size() + 1);
  for (int64_t a = 0; a < form.size; ++a) {
    for (int64_t b = 0; b < form.size; ++b) {
      const int64_t i = row.place_in_v(a), j = row.place_in_v(b);
      form[a][b] = 0.5 * (given[i * side + j] + given[j * side + i]);
    }
  }
}

// A job's forms, in the bounded components of one row at a time.
class RowForms {
 public:
  const Forms& read(const ExpectationJob& job, const TruncatedRow& row) {
    const int64_t side = job.boxes.m + 1;
    const Role of_one = job.pathwise ? Role::kCotangent : Role::kTangent;
    forms_ = {.role = job.form_count == 1 ? of_one : Role::kFactor};
    for (int64_t f = 0; f < job.form_count; ++f) {
      read_form(job.forms + (row.index() * job.form_count + f) * side * side, side, row, own_[f]);
      forms_.add(own_[f]);
    }
    return forms_;
  }

 private:
  Square own_[kMaxQuadraticForms];
  Forms forms_;
};

// The same for its watched form, which must not be null.
class WatchedForm {
 public:
  const Square& read(const ExpectationJob& job, const TruncatedRow& row) {
    const int64_t side = job.boxes.m + 1;
    read_form(job.watched + row.index() * side * side, side, row, own_);
    return own_;
  }

 private:
  Square own_;
};

// What ExpectationJob asks of a row, in its bounded components alone.
struct Expectation {
  Square products;
  double log_volume = 0;
  bool doubtful = false;

  void write(const ExpectationJob& job, const TruncatedRow& row, const Runtime& runtime) const {
    const int64_t side = job.boxes.m + 1;
    double* to = job.products + row.index() * side * side;
    fill(to, side * side, 0.0);
    for (int64_t a = 0; a < products.size; ++a) {
      for (int64_t b = 0; b < products.size; ++b) {
        to[row.place_in_v(a) * side + row.place_in_v(b)] = products[a][b];
      }
    }
    job.log_volume[row.index()] = log_volume;
    if (doubtful) report_doubts(runtime, row.index(), kInaccurateMoments);
  }
};

}  // namespace tmn::TMN_TARGET
