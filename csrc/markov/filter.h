// The forward filter of a chain, and the way back through it.
#pragma once

#include "markov/scores.h"

namespace tmn::TMN_TARGET::markov {

// Messages, stored one after another.
class Tape {
 public:
  int64_t nodes() const { return blocks_.size() * Slim::kLanes; }
  void clear();
  void store(const Message& message);
  void load(int64_t index, Message& message) const;

 private:
  struct Block {
    Slim ahead, value;
  };
  struct Record {
    int64_t block, panel, band, edge;  // where it starts
    int panels, bands, edges;
    double log_scale;
    bool interpolated;
  };
  List<Record> records_;
  List<Block> blocks_;
  List<Panel> panels_;
  List<Band> bands_;
  List<Edge> edges_;
};

// Sees each step's message, from the last step to the first.
class Visitor {
 public:
  virtual void visit(int64_t k, const Message& message, const StepScores& scores) = 0;

 protected:
  ~Visitor() = default;
};

class Filter {
 public:
  explicit Filter(const Runtime& runtime) : runtime_(runtime) {}

  // Writes the log probability of each counted step. With `record`, one of the others may follow.
  void forward(const Setting& setting, double* totals, bool record);
  // The scores and the messages' weights are for the sum of seeds times totals.
  void backward(const double* seeds, Visitor& visitor);
  // The same without any weights or scores.
  void replay(Visitor& visitor);

  // Whether every message met its tolerance, since the last call.
  bool take_settled() {
    const bool settled = settled_;
    settled_ = true;
    return settled;
  }

 private:
  // Filters from step `begin`, whose parent is in `parent`. Stops at `end` or where a recording
  // is full, and gives that step.
  int64_t run(int64_t begin, int64_t end, Message*& parent, Message*& spare, double*& totals,
              bool record);
  void rewind_to(int64_t k);
  // The message of a step in the present segment, or of that segment's parent.
  void load(int64_t k, Message& message);
  void load_for_weights(int64_t k, Message& message);

  const Runtime& runtime_;
  Setting setting_{};
  Buffer<Window> windows_;
  Message messages_[4], total_;
  Buffer<Slim> scratch_;
  Tape tape_, checkpoints_;
  List<int64_t> starts_;  // of the segments; each has its parent's message as a checkpoint
  int64_t segment_ = 0, work_ = 0;
  bool settled_ = true;
};

}  // namespace tmn::TMN_TARGET::markov
