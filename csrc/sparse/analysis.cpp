// The shape of a sparse factor, from its elimination tree (Liu 1990), in supernodes that may hold a
// few zeros (Ashcraft and Grimes 1989).
#include "sparse/graph.h"

namespace tmn::TMN_TARGET {
namespace sparse {
namespace {

// Wider supernodes spend more in their own triangle than their products gain.
constexpr int64_t kMostColumns = 64;
// A supernode may store this many times its true entries, and so many more. By judgement.
constexpr double kRelaxedShare = 1.15, kRelaxedEntries = 24;

struct Tree {
  int64_t size;
  Buffer<int32_t> order, rank, parent, height;  // the last two by rank

  void rank_nodes() {
    for (int32_t k = 0; k < size; ++k) rank[order[k]] = k;
  }

  // A multiplier's pivot is 0 until all its neighbours have gone, so it follows the last of them.
  void insert_multipliers(const Lists& graph, int64_t effects) {
    for (int32_t k = 0; k < effects; ++k) rank[order[k]] = k;
    const Lists after(effects + 1, size, [&](auto add) {
      for (int32_t k = 0; k < effects; ++k) add(k + 1, order[k]);
      for (int64_t i = effects; i < size; ++i) {
        int32_t last = -1;
        for (const int32_t j : graph[i]) last = j < effects ? max(last, rank[j]) : last;
        add(last + 1, i);
      }
    });
    int32_t* next = order;
    for (int64_t k = 0; k <= effects; ++k) {
      for (const int32_t i : after[k]) *next++ = i;
    }
  }

  void find_parents(const Lists& graph) {
    rank_nodes();
    Buffer<int32_t> ancestor(size);
    for (int32_t k = 0; k < size; ++k) {
      parent[k] = ancestor[k] = -1;
      for (const int32_t node : graph[order[k]]) {
        for (int32_t j = rank[node]; j >= 0 && j < k;) {
          const int32_t next = ancestor[j];
          ancestor[j] = k;
          if (next < 0) parent[j] = k;
          j = next;
        }
      }
    }
  }

  // Makes each subtree consecutive, which changes no fill.
  void postorder() {
    Buffer<int32_t> span(size), end(size), old(size);
    fill<int32_t>(span, size, 1);
    copy<int32_t>(old, order, size);
    for (int32_t k = 0; k < size; ++k) {
      if (parent[k] >= 0) span[parent[k]] += span[k];
    }
    int32_t roots_end = int32_t(size);
    for (int32_t k = int32_t(size) - 1; k >= 0; --k) {
      int32_t& room = parent[k] < 0 ? roots_end : end[parent[k]];
      end[k] = room - 1;
      order[end[k]] = old[k];
      room -= span[k];
    }
  }

  // visit(j, k) for the entries of each row k in turn, where j is the `part` that holds the column
  // and `above` gives a part's parent.
  template <class Part, class Above, class Visit>
  void for_entries(const Lists& graph, const Runtime& runtime, Part part, Above above,
                   Visit visit) const {
    Buffer<int32_t> seen(size);
    for (int32_t k = 0; k < size; ++k) {
      if (k % 64 == 0) runtime.poll();
      seen[part(k)] = k;
      visit(part(k), k);
      for (const int32_t node : graph[order[k]]) {
        if (rank[node] > k) continue;
        for (int64_t j = part(rank[node]); seen[j] != k; j = above(j)) {
          seen[j] = k;
          visit(j, k);
        }
      }
    }
  }
};

void find_supernodes(const Tree& tree, List<int64_t>& first) {
  double entries = 0;
  for (int64_t k = 0; k < tree.size; ++k) {
    const int64_t width = k ? k + 1 - first[first.size() - 1] : 0;
    const int64_t stored = width * tree.height[k] + width * (width - 1) / 2;
    entries += tree.height[k];
    if (k && tree.parent[k - 1] == k && width <= kMostColumns &&
        double(stored) <= kRelaxedShare * entries + kRelaxedEntries) {
      continue;
    }
    first.push(k);
    entries = tree.height[k];
  }
  first.push(tree.size);
}

}  // namespace
}  // namespace sparse

void sparse_analysis(const AnalysisJob& job, const Runtime& runtime) {
  using namespace sparse;
  const int64_t n = job.edges.nodes;
  const auto start = [&](int64_t supernodes, int64_t entries, double work, int64_t room) {
    int64_t* out = job.result.allocate(job.result.context, kAnalysisCounts + room);
    const int64_t counts[] = {n, supernodes, entries, int64_t(min(work, 1e18))};
    copy(out, counts, kAnalysisCounts);
    return out + kAnalysisCounts;
  };
  Tree tree{n, Buffer<int32_t>(n), Buffer<int32_t>(n), Buffer<int32_t>(n), Buffer<int32_t>(n)};
  Lists spent = neighbours_in(job.edges);
  const double estimate = minimum_degree(spent, n, job.effects, tree.order, runtime);
  if (estimate > double(job.most_entries)) return void(start(0, int64_t(estimate) + 1, 0, 0));

  const Lists graph = neighbours_in(job.edges);
  if (job.effects < n) tree.insert_multipliers(graph, job.effects);
  tree.find_parents(graph);
  tree.postorder();
  tree.find_parents(graph);
  tree.height.zeros(n);
  tree.for_entries(
      graph, runtime, [](int64_t k) { return k; }, [&](int64_t j) { return tree.parent[j]; },
      [&](int64_t j, int64_t) { ++tree.height[j]; });

  List<int64_t> starts;
  find_supernodes(tree, starts);
  const int64_t count = starts.size() - 1;
  const auto width = [&](int64_t s) { return starts[s + 1] - starts[s]; };
  const auto height = [&](int64_t s) { return width(s) - 1 + tree.height[starts[s + 1] - 1]; };
  int64_t entries = 0, all_rows = 0;
  double work = 0;
  for (int64_t s = 0; s < count; ++s) {
    all_rows += height(s);
    entries += width(s) * height(s);
    work += 0.5 * double(width(s) * height(s)) * double(height(s));
  }
  if (entries > job.most_entries) return void(start(0, entries, work, 0));

  int64_t* rank = start(count, entries, work, 2 * n + 3 * (count + 1) + all_rows);
  int64_t *owner = rank + n, *first = owner + n, *row_start = first + count + 1;
  int64_t *offset = row_start + count + 1, *rows = offset + count + 1;
  for (int64_t i = 0; i < n; ++i) rank[i] = tree.rank[i];
  copy(first, starts.begin(), count + 1);
  row_start[0] = offset[0] = 0;
  for (int64_t s = 0; s < count; ++s) {
    fill(owner + first[s], width(s), s);
    row_start[s + 1] = row_start[s] + height(s);
    offset[s + 1] = offset[s] + width(s) * height(s);
  }
  Buffer<int64_t> next(count);
  copy<int64_t>(next, row_start, count);
  tree.for_entries(
      graph, runtime, [&](int64_t k) { return owner[k]; },
      [&](int64_t s) { return owner[tree.parent[first[s + 1] - 1]]; },
      [&](int64_t s, int64_t k) { rows[next[s]++] = k; });
}

void sparse_places(const PlacesJob& job, const Runtime& runtime) {
  const Analysis& a = job.analysis;
  parallel_ranges(runtime, job.edges.count, 1 << 16, [&](int64_t begin, int64_t end) {
    for (int64_t e = begin; e < end; ++e) {
      const int64_t i = a.rank[job.edges.from[e]], j = a.rank[job.edges.to[e]];
      const int64_t column = min(i, j), row = max(i, j), s = a.owner[column];
      const int64_t at = sparse::position_of(a, s, row);
      const int64_t height = a.row_start[s + 1] - a.row_start[s];
      const bool is_held = a.rows[a.row_start[s] + at] == row;
      job.places[e] = is_held ? a.offset[s] + (column - a.first[s]) * height + at : -1;
    }
  });
}

}  // namespace tmn::TMN_TARGET
