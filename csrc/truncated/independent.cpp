#include "truncated/independent.h"

namespace tmn::TMN_TARGET {
namespace {

// body(subset, rest) for the subsets of a set, from itself to the empty one.
template <class F>
void for_each_subset(int set, F body) {
  for (int subset = set; subset > 0; subset = (subset - 1) & set) body(subset, set ^ subset);
  body(0, set);
}

// series *= factor
void multiply_series(double* series, const double* factor, int sets) {
  for (int set = sets - 1; set > 0; --set) {
    double sum = 0;
    for_each_subset(set, [&](int subset, int rest) { sum += series[subset] * factor[rest]; });
    series[set] = sum;
  }
}

}  // namespace

int64_t IndependentBlocks::find() {
  find_blocks(row_, blocks_);
  linked_ = blocks_.linked_places();
  block_of_.reserve(row_.size() + 1);
  for (int64_t block = 0; block < blocks_.count(); ++block) {
    for (int64_t a = 1; a <= blocks_.size(block); ++a) block_of_[place(block, a)] = block;
  }
  return blocks_.count();
}

// Writes the block's expectation for a set of its own forms into series_, and leaves it in
// part_found_. Those forms have no constant.
Fault IndependentBlocks::integrate(int64_t block, const Forms& forms, int set, Expectation& out) {
  const int64_t size = blocks_.size(block);
  if (const Fault fault = part_.read_part(row_, blocks_.places(block), size)) return fault;
  Forms own{.role = set ? forms.role : Role::kFactor};
  for (int k = 0; k < forms.count; ++k) {
    if (!(set >> k & 1)) continue;
    part_forms_[k].zeros(size + 1);
    for (int64_t a = 0; a <= size; ++a) {
      for (int64_t b = a == 0; b <= size; ++b) {
        part_forms_[k][a][b] = forms[k][place(block, a)][place(block, b)];
      }
    }
    own.add(part_forms_[k]);
  }
  const double share = size > 1 ? double(size) / double(linked_) : 0;
  if (const Fault fault = integrator_.run(part_, own, share * job_.goal.rtol, part_found_)) {
    return fault;
  }
  out.doubtful |= part_found_.doubtful;
  for (int64_t a = 0; a <= size; ++a) {
    for (int64_t b = a == 0; b <= size; ++b) {
      series_[set][place(block, a)][place(block, b)] = part_found_.products[a][b];
    }
  }
  return kSound;
}

// Between blocks, a second moment is the product of two means.
void IndependentBlocks::fill_between(int set) {
  Square& to = series_[set];
  for (int64_t a = 1; a < to.size; ++a) {
    for (int64_t b = 1; b < a; ++b) {
      if (!are_apart(a, b)) continue;
      for_each_subset(set, [&](int subset, int rest) {
        to[a][b] += series_[subset][0][a] * series_[rest][0][b];
      });
      to[b][a] = to[a][b];
    }
  }
}

// Into s and B. Gives whether B has an entry.
bool IndependentBlocks::separate(const Square& form, Square& separable, Square& links) const {
  const double* mean = series_[0][0];
  separable.assign(form, runtime_);
  links.zeros(form.size);
  bool linked = false;
  for (int64_t a = 1; a < form.size; ++a) {
    for (int64_t b = 1; b < form.size; ++b) {
      if (!are_apart(a, b)) continue;
      swap(links[a][b], separable[a][b]);
      linked |= links[a][b] != 0;
    }
    const double pull = dot(links[a], mean, form.size);
    separable[a][0] += pull;
    separable[0][a] += pull;
    separable[0][0] -= pull * mean[a];
  }
  return linked;
}

// Each block's series is divided by that of its total, and the product of all totals comes last.
Fault IndependentBlocks::multiply_blocks(const Forms& separable, Expectation& out) {
  const int sets = 1 << separable.count;
  double total[kSets] = {1};
  for (int set = 1; set < sets; ++set) {
    total[set] = total[set & (set - 1)] * separable[__builtin_ctz(set)][0][0];
    series_[set].zeros(out.products.size);
  }
  for (int64_t block = 0; block < blocks_.count() && sets > 1; ++block) {
    double own[kSets] = {1};
    for (int set = 1; set < sets; ++set) {
      if (const Fault fault = integrate(block, separable, set, out)) return fault;
      own[set] = part_found_.products[0][0];
      for (int64_t a = 0; a <= blocks_.size(block); ++a) {
        for (int64_t b = a == 0; b <= blocks_.size(block); ++b) {
          const int64_t i = place(block, a), j = place(block, b);
          for_each_subset(set, [&](int subset, int rest) {
            if (subset) series_[set][i][j] -= own[subset] * series_[rest][i][j];
          });
        }
      }
    }
    multiply_series(total, own, sets);
  }
  for (int set = 1; set < sets; ++set) fill_between(set);
  for (int set = 0; set < sets; ++set)
    add_multiple(out.products, total[sets - 1 - set], series_[set]);
  return kSound;
}

Fault IndependentBlocks::add_links(const Forms& forms, const Forms& separable, Expectation& out) {
  const Square& plain = series_[0];
  const int64_t count = plain.size;
  Square linear, covariance, image, scratch;  // the first is the product's part of first order in e
  linear.zeros(count);
  for (int k = 0; k < forms.count; ++k) {
    add_multiple(linear, slope_of_product(forms, k, plain), links_[k]);
  }
  covariance.zeros(count);
  for (int64_t a = 1; a < count; ++a) {
    for (int64_t b = 1; b < count; ++b) {
      if (!are_apart(a, b)) covariance[a][b] = plain[a][b] - plain[0][a] * plain[0][b];
    }
  }
  image.assign(linear, runtime_);
  sandwich(covariance, image, scratch, runtime_);
  add_multiple(out.products, 2, image);
  if (forms.count == 1) return kSound;

  for (int64_t a = 1; a < count; ++a) {  // from u to v
    const double pull = dot(linear[a] + 1, plain[0] + 1, count - 1);
    linear[a][0] = -pull;
    linear[0][a] = -pull;
    linear[0][0] += pull * plain[0][a];
  }
  Fault fault = integrator_.add(row_, forms, 1, out);
  if (!fault) fault = integrator_.add(row_, separable, -1, out);
  return fault ? fault : integrator_.add(row_, {{&linear}, 1}, -1, out);
}

Fault IndependentBlocks::run(const Forms& forms, Expectation& out) {
  out.products.zeros(row_.size() + 1);
  out.log_volume = 0;
  out.doubtful = false;
  series_[0].zeros(row_.size() + 1);
  series_[0][0][0] = 1;
  for (int64_t block = 0; block < blocks_.count(); ++block) {
    if (const Fault fault = integrate(block, forms, 0, out)) return fault;
    out.log_volume += part_found_.log_volume;
  }
  fill_between(0);
  Forms separable{.role = forms.role};
  bool linked = false;
  for (int k = 0; k < forms.count; ++k) {
    linked |= separate(forms[k], separable_[k], links_[k]);
    separable.add(separable_[k]);
  }
  if (const Fault fault = multiply_blocks(separable, out)) return fault;
  return linked ? add_links(forms, separable, out) : kSound;
}

}  // namespace tmn::TMN_TARGET
