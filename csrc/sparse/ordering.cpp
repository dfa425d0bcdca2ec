// Approximate minimum degree, after the description by Amestoy, Davis and Duff (1996).
//
// An eliminated node becomes an element, which stands for the clique of its members. A variable's
// list holds its elements and then its other neighbours. Variables with equal lists merge, and
// `weight` counts the nodes in each.
#include "sparse/graph.h"

namespace tmn::TMN_TARGET::sparse {
namespace {

// Nodes with more neighbours than this times the root of the size go last, as in that paper's code.
constexpr double kHubDegree = 10;
// Once a clique holds this share of what is left, the order of the rest hardly matters.
constexpr double kDenseShare = 0.9;

class Elimination {
 public:
  Elimination(Lists& graph, int64_t nodes, int64_t count, int32_t* order)
      : graph_(graph), count_(count), order_(order) {
    nodes_.zeros(nodes);
    fill(by_degree_.reserve(nodes + 1), nodes + 1, -1);
    fill(by_hash_.reserve(nodes), nodes, -1);
    int64_t hubs = 0;
    for (int32_t i = int32_t(count) - 1; i >= 0; --i) {
      if (graph.size[i] > 16 + kHubDegree * sqrt(double(count))) {
        ++hubs;
        order[count - hubs] = i;
        continue;
      }
      nodes_[i].weight = 1;
      nodes_[i].last_merged = i;
      nodes_[i].next_merged = -1;
      ++left_;
    }
    for (int32_t i = int32_t(count) - 1; i >= 0; --i) {
      for (const int32_t j : graph[i]) nodes_[i].degree += nodes_[j].weight;
      if (nodes_[i].weight) enter(i);
    }
  }

  double run(const Runtime& runtime) {
    double entries = 0;
    for (int64_t step = 0; left_ > 0; ++step) {
      if (step % 64 == 0) runtime.poll();
      while (by_degree_[least_] < 0) ++least_;
      const int32_t pivot = by_degree_[least_];
      const double width = nodes_[pivot].weight;
      leave(pivot);
      emit(pivot);
      form_element(pivot);
      entries += width * (nodes_[pivot].size + 0.5 * width);
      if (nodes_[pivot].size > kDenseShare * double(left_)) break;
      update_members(pivot);
    }
    entries += 0.5 * double(left_) * double(left_);
    for (int32_t i = 0; i < count_; ++i) {
      if (nodes_[i].weight) emit(i);
    }
    return entries;
  }

 private:
  struct Node {
    int32_t weight, degree, elements, before, after, next_merged, last_merged, hash, same_hash;
    int32_t size, outside;  // of an element: its members' weight, and that not in the pivot's
    int64_t begin, end;     // of its members
    int64_t mark;
  };

  void enter(int32_t i) {
    Node& node = nodes_[i];
    node.before = -1;
    node.after = by_degree_[node.degree];
    if (node.after >= 0) nodes_[node.after].before = i;
    by_degree_[node.degree] = i;
    least_ = min(least_, node.degree);
  }
  void leave(int32_t i) {
    const Node& node = nodes_[i];
    (node.before < 0 ? by_degree_[node.degree] : nodes_[node.before].after) = node.after;
    if (node.after >= 0) nodes_[node.after].before = node.before;
  }
  void emit(int32_t i) {
    for (int32_t j = i; j >= 0; j = nodes_[j].next_merged) *order_++ = j;
    left_ -= nodes_[i].weight;
    nodes_[i].weight = 0;
  }

  // The union of the pivot's elements, which it absorbs, and of its neighbours.
  void form_element(int32_t pivot) {
    Node& element = nodes_[pivot];
    element.begin = members_.size();
    ++mark_;
    const auto add = [&](int32_t i) {
      if (!nodes_[i].weight || nodes_[i].mark == mark_) return;
      nodes_[i].mark = mark_;
      element.size += nodes_[i].weight;
      members_.push(i);
      leave(i);
    };
    const int32_t* list = graph_[pivot].first;
    for (int32_t k = 0; k < element.elements; ++k) {
      Node& old = nodes_[list[k]];
      for (int64_t at = old.begin; old.size && at < old.end; ++at) add(members_[at]);
      old.size = 0;
    }
    for (int32_t k = element.elements; k < graph_.size[pivot]; ++k) add(list[k]);
    element.end = members_.size();
  }

  void update_members(int32_t pivot) {
    const Node& element = nodes_[pivot];
    const Lists::Range members{members_.begin() + element.begin, members_.begin() + element.end};
    for (const int32_t i : members) {
      for (int32_t k = 0; k < nodes_[i].elements; ++k) {
        Node& other = nodes_[graph_[i].first[k]];
        if (other.mark != mark_) other.outside = other.size;
        other.mark = mark_;
        other.outside -= nodes_[i].weight;
      }
    }
    for (const int32_t i : members) prune(i, pivot);
    for (const int32_t i : members) {
      int32_t& head = by_hash_[nodes_[i].hash];
      for (; head >= 0; head = nodes_[head].same_hash) merge_twins(head);
    }
    for (const int32_t i : members) {
      Node& node = nodes_[i];
      if (!node.weight) continue;
      node.degree = int32_t(min<int64_t>(node.degree + element.size, left_) - node.weight);
      enter(i);
    }
  }

  // Drops what the new element covers from a member's list, which makes room for that element.
  void prune(int32_t i, int32_t pivot) {
    Node& node = nodes_[i];
    int32_t *list = graph_[i].first, kept = 0;
    int64_t degree = 0, sum = 0;
    const auto keep = [&](int32_t item, int32_t weight) {
      list[kept++] = item;
      degree += weight;
      sum += item;
    };
    for (int32_t k = 0; k < node.elements; ++k) {
      Node& other = nodes_[list[k]];
      if (other.outside <= 0) other.size = 0;
      if (other.size) keep(list[k], other.outside);
    }
    const int32_t elements = kept;
    for (int32_t k = node.elements; k < graph_.size[i]; ++k) {
      const Node& other = nodes_[list[k]];
      if (other.weight && other.mark != mark_) keep(list[k], other.weight);
    }
    if (kept > elements) list[kept] = list[elements];
    list[elements] = pivot;
    node.elements = elements + 1;
    graph_.size[i] = kept + 1;
    node.degree = int32_t(min<int64_t>(node.degree, degree));
    node.hash = int32_t(sum % count_);
    node.same_hash = by_hash_[node.hash];
    by_hash_[node.hash] = i;
  }

  void merge_twins(int32_t i) {
    Node& node = nodes_[i];
    if (!node.weight || node.same_hash < 0) return;
    ++mark_;
    for (const int32_t item : graph_[i]) nodes_[item].mark = mark_;
    for (int32_t j = node.same_hash; j >= 0; j = nodes_[j].same_hash) {
      Node& twin = nodes_[j];
      bool same = twin.weight && graph_.size[j] == graph_.size[i];
      for (int32_t k = 0; same && k < graph_.size[j]; ++k) {
        same = nodes_[graph_[j].first[k]].mark == mark_;
      }
      if (!same) continue;
      node.weight += twin.weight;
      twin.weight = 0;
      nodes_[node.last_merged].next_merged = j;
      node.last_merged = twin.last_merged;
    }
  }

  Lists& graph_;
  const int64_t count_;
  int32_t* order_;
  Buffer<Node> nodes_;
  Buffer<int32_t> by_degree_, by_hash_;
  List<int32_t> members_;
  int64_t left_ = 0, mark_ = 0;
  int32_t least_ = 0;
};

}  // namespace

double minimum_degree(Lists& graph, int64_t nodes, int64_t count, int32_t* order,
                      const Runtime& runtime) {
  return Elimination(graph, nodes, count, order).run(runtime);
}

}  // namespace tmn::TMN_TARGET::sparse
