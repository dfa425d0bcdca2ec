// Where each row's integrand has its mass.
//
// One face of the box alone gives G(s) of about exp(-(z s - e)^2 / 2), whose mode is in closed
// form. The face that matters most starts a search on G itself.
#include "student/integrand.h"

namespace tmn::TMN_TARGET::student {
namespace {

// A face's own probability is Phi(e - z s).
struct Face {
  double z, e;

  // The root of (df + z^2) s^2 - z e s - df, where the face binds at s = 1.
  double mode(double df) const {
    if (!is_finite(z) || z <= e) return 0;
    const double log_ratio = log(abs(z)) - 0.5 * log(df), central = -0.5 * softplus(2 * log_ratio);
    if (e == 0) return central;
    return central + __builtin_asinh((z < 0 ? -e : e) * exp(log_ratio + central) / (2 * sqrt(df)));
  }

  double log_height(double t, double df) const {
    const double gap = positive_part(z * exp(t) - e);
    return log_falloff(t, df) - 0.5 * gap * gap;
  }
};

template <class F>
void for_faces(const ScaleRow& row, const Batch& batch, F body) {
  const double sign = batch.job.complement ? -1 : 1;
  for (int64_t i = 0; i < batch.boxes.m; ++i) {
    const ScaleRow::Component& x = row.components[i];
    // With delta, a steep slope stands for the jump of a constant component.
    const double sd = x.sd > 0 || !row.shifted ? x.sd : 1e-6 * abs(x.delta) + 1e-100;
    const double e = row.shifted ? sign * x.delta / sd : 0;
    body(Face{sign * max((x.lower - x.mean) / sd, -kInf), e});
    body(Face{sign * max((x.mean - x.upper) / sd, -kInf), -e});
  }
}

Centre guess_centre(const ScaleRow& row, const Batch& batch) {
  const bool complement = batch.job.complement;
  double steepest = 0, largest_shift = 0, score = -kInf, height = 0;
  Face chosen{kNaN, 0};
  for_faces(row, batch, [&](Face face) {
    if (is_finite(face.z)) steepest = max(steepest, abs(face.z));
    largest_shift = max(largest_shift, abs(face.e));
    // The box is as unlikely as its least likely face, and its complement as the likeliest.
    const double own = row.shifted ? face.log_height(face.mode(row.df), row.df) : -face.z;
    if (!((complement ? own : -own) > score)) return;
    score = complement ? own : -own;
    height = own;
    chosen = face;
  });
  const double mode = chosen.mode(row.df);
  Centre centre{mode, row.df, mode, mode, log(steepest) + log1p(largest_shift)};
  if (!row.shifted || !complement) return centre;
  for_faces(row, batch, [&](Face face) {
    const double own = face.mode(row.df);
    if (!(face.log_height(own, row.df) > height + 2 * row.log_tolerance)) return;
    centre.leftmost = min(centre.leftmost, own);
    centre.rightmost = max(centre.rightmost, own);
  });
  return centre;
}

class ModeSearch {
 public:
  bool advance(ScaleRow& row, const Batch& batch) {
    switch (stage_) {
      case kGuessing:
        if (!row.scaled) return false;
        row.centre = guess_centre(row, batch);
        best_ = row.centre.mode;
        if (!row.shifted) return begin(row);
        row.add_node(best_);
        stage_ = kProbing;
        return true;
      case kProbing:
        if (row.nodes[0].log_g != -kInf) return begin(row);
        scan(row, batch.boxes.m);
        stage_ = kScanning;
        return true;
      case kScanning:
        note_best(row);
        best_height_ = -kInf;
        return begin(row);
      case kSearching:
        break;
    }
    return search_.step(residual(row)) ? ask(row) : finish(row);
  }

 private:
  // With delta and a singular matrix, G is 0 outside an interval. These points look for it.
  void scan(ScaleRow& row, int64_t m) const {
    for (int k = -64; k <= 64; ++k) row.add_node(best_ + __builtin_sinh(k / 16.0));
    for (int64_t i = 0; i < m; ++i) {
      const ScaleRow::Component& x = row.components[i];
      const double middle = log(2 * x.delta / (x.lower + x.upper - 2 * x.mean));
      row.add_node(is_finite(middle) ? middle : 0);
    }
  }

  void note_best(const ScaleRow& row) {
    for (const Node& node : row.nodes) {
      if (!(node.log_term() > best_height_)) continue;
      best_height_ = node.log_term();
      best_ = node.t;
    }
  }

  static double spacing(const ScaleRow& row) { return max(row.step, 1e-7); }

  bool begin(ScaleRow& row) {
    stage_ = kSearching;
    search_.start(best_, 2 * spacing(row), spacing(row));
    return ask(row);
  }

  bool ask(ScaleRow& row) const {
    row.keep_nodes(0);
    row.add_node(search_.x());
    row.add_node(search_.x() + spacing(row));
    return true;
  }

  // The slope of the log integrand is df - df s^2 + g'. This compares its two signs.
  double residual(ScaleRow& row) {
    const double t = search_.x(), h = spacing(row), df = row.df;
    const double left = row.nodes[0].log_g, right = row.nodes[1].log_g, slope = (right - left) / h;
    row.centre.power = df + clamp(slope, 0, double(row.bounded));
    if (row.shifted) note_best(row);
    if (left == -kInf && right == -kInf && best_height_ > -kInf) return (t - best_) * kInf;
    const double pull_left = softplus(log(positive_part(-slope / df)) - 2 * t - h);
    return t + 0.5 * (h + pull_left - log1p(positive_part(slope / df)));
  }

  // A search that gives up costs nodes only: the rule goes on until its terms are small.
  bool finish(ScaleRow& row) const {
    Centre& centre = row.centre;
    const bool several = centre.leftmost < centre.rightmost;
    row.keep_nodes(0);
    row.scaled = !is_nan(search_.x());
    // With delta the mode can lie at a jump, and the root beyond it.
    centre.mode = row.shifted ? best_ : search_.x() + 0.5 * spacing(row);
    centre.leftmost = several ? min(centre.leftmost, centre.mode) : centre.mode;
    centre.rightmost = several ? max(centre.rightmost, centre.mode) : centre.mode;
    return false;
  }

  enum { kGuessing, kProbing, kScanning, kSearching } stage_ = kGuessing;
  RootSearch search_;
  double best_ = 0, best_height_ = -kInf;
};

}  // namespace

void find_centres(Integrands& group) {
  ModeSearch searches[kMaxGroup];
  group.until_done(/*with_error=*/false, [&](ScaleRow& row) {
    return searches[group.place_of(row)].advance(row, group.batch);
  });
}

}  // namespace tmn::TMN_TARGET::student
