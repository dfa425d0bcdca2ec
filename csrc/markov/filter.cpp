#include "markov/filter.h"

namespace tmn::TMN_TARGET::markov {

void Tape::clear() {
  records_.shorten(0);
  blocks_.shorten(0);
  panels_.shorten(0);
  bands_.shorten(0);
  edges_.shorten(0);
}

void Tape::store(const Message& message) {
  records_.push({blocks_.size(), panels_.size(), bands_.size(), edges_.size(),
                 int(message.panels.size()), int(message.bands.size()), int(message.edges.size()),
                 message.log_scale, message.interpolated});
  for (const Panel& panel : message.panels) panels_.push(panel);
  for (const Band& band : message.bands) bands_.push(band);
  for (const Edge& edge : message.edges) edges_.push(edge);
  for (int j = 0; j < message.size; j += Slim::kLanes) {
    blocks_.push({Slim::load(message.ahead + j), Slim::load(message.value + j)});
  }
}

void Tape::load(int64_t index, Message& message) const {
  const Record& record = records_[index];
  message.clear();
  message.interpolated = record.interpolated;
  message.log_scale = record.log_scale;
  for (int k = 0; k < record.panels; ++k) message.add(panels_[record.panel + k]);
  for (int k = 0; k < record.bands; ++k) message.bands.push(bands_[record.band + k]);
  message.edges.shorten(0);
  for (int k = 0; k < record.edges; ++k) message.edges.push(edges_[record.edge + k]);
  for (int j = 0; j < message.size; j += Slim::kLanes) {
    const Block& block = blocks_[record.block + j / Slim::kLanes];
    block.ahead.store(message.ahead + j);
    block.value.store(message.value + j);
  }
  message.fit_curves();
}

void Filter::forward(const Setting& setting, double* totals, bool record) {
  setting_ = setting;
  const Chain& chain = *setting.chain;
  find_windows(chain, setting.factor, setting.effort.reach, windows_.reserve(chain.size()));
  Message *parent = messages_, *spare = messages_ + 1;
  start_message(*parent);
  checkpoints_.clear();
  starts_.shorten(0);
  for (int64_t k = 0; k < chain.size();) {
    starts_.push(k);
    if (record) checkpoints_.store(*parent);
    k = run(k, chain.size(), parent, spare, totals, record);
  }
  segment_ = starts_.size() - 1;
}

int64_t Filter::run(int64_t begin, int64_t end, Message*& parent, Message*& spare, double*& totals,
                    bool record) {
  tape_.clear();
  int64_t k = begin;
  for (; k < end && tape_.nodes() < kTapeNodes; ++k) {
    const Step& step = (*setting_.chain)[k];
    settled_ &= pass_message(setting_, k, windows_[k], *parent, *spare);
    if (record) tape_.store(*spare);
    if (step.counted && totals) {
      *totals = sum_message(*spare, total_);
      ++totals;
    }
    work_ += spare->size * (parent->interpolated ? 16 : 1);
    if (work_ > kTapeNodes) {
      work_ = 0;
      runtime_.poll();
    }
    if (step.role != kLeaf) swap(parent, spare);
  }
  return k;
}

void Filter::load(int64_t k, Message& message) {
  if (k < starts_[segment_]) return checkpoints_.load(segment_, message);
  tape_.load(k - starts_[segment_], message);
}

// Records the segment that holds step k, if that is the one before the present.
void Filter::rewind_to(int64_t k) {
  if (k >= starts_[segment_]) return;
  --segment_;
  Message *parent = messages_ + 2, *spare = messages_ + 3;
  checkpoints_.load(segment_, *parent);
  double* no_totals = nullptr;
  run(starts_[segment_], starts_[segment_ + 1], parent, spare, no_totals, true);
}

void Filter::load_for_weights(int64_t k, Message& message) {
  load(k, message);
  fill<double>(message.weight, message.size, 0);
  fill(message.at_end, 2, 0.0);
  fill(message.rise_at_end, 2, 0.0);
  message.rise = 0;
  message.bend = 0;
}

void Filter::replay(Visitor& visitor) {
  for (int64_t k = setting_.chain->size() - 1; k >= 0; --k) {
    rewind_to(k);
    load(k, messages_[0]);
    visitor.visit(k, messages_[0], {});
  }
}

void Filter::backward(const double* seeds, Visitor& visitor) {
  const Chain& chain = *setting_.chain;
  constexpr bool kNoLimits[] = {false, false};
  scratch_.reserve(kMostNodes);
  Message *parent = messages_, *own = messages_ + 1;
  int64_t held = chain.size();  // the step whose message is in `parent`; -1 for the root
  seeds += chain.outputs();
  for (int64_t k = chain.size() - 1; k >= 0; --k) {
    const Step& step = chain[k];
    rewind_to(k);
    if (held == k) {
      swap(parent, own);
    } else {
      load_for_weights(k, *own);
    }
    if (held >= k) {
      for (held = k - 1; held >= 0 && chain[held].role == kLeaf;) --held;
      load_for_weights(held, *parent);
    }
    if (step.counted && *--seeds != 0) {
      sum_message(*own, total_);
      fill<double>(total_.weight, total_.size, 0);
      total_.weight[0] = *seeds;
      carry_weights(*own, kToTotal, total_, windows_[k].on_limit, scratch_);
    }
    const Receiver receiver{step, windows_[k], setting_.factor, *own};
    const bool* on_limit = held < 0 ? kNoLimits : windows_[held].on_limit;
    visitor.visit(k, *own, carry_back(receiver, *parent, on_limit, scratch_));
  }
}

}  // namespace tmn::TMN_TARGET::markov
