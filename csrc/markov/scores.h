// One step of the way back: the parent's weights, and the derivatives for the step.
#pragma once

#include "markov/nodes.h"

namespace tmn::TMN_TARGET::markov {

// A step whose message has all its weights.
struct Receiver {
  const Step& step;
  const Window& window;
  double factor;
  const Message& message;
};

// `on_limit` is that of the parent's window, and `scratch` holds kMostNodes vectors.
StepScores carry_back(const Receiver& child, Message& parent, const bool* on_limit, Slim* scratch);

// The part of that which needs a jump and no step.
LinkScores carry_weights(Message& parent, Transition link, const Message& child,
                         const bool* on_limit, Slim* scratch);

}  // namespace tmn::TMN_TARGET::markov
