// The tail of Student's t in log space, and its derivatives in the degrees of freedom.
#include "api/special.h"
#include "math/student.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {

template <int Size>
void student_derivative(const StudentJob& job, const Runtime& runtime) {
  constexpr double kFactorials[] = {1, 1, 2, 6, 24};
  parallel_ranges(runtime, job.rows, 4096, [&](int64_t begin, int64_t end) {
    StudentTail<Size> student;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      if (first == begin || job.df.stride != 0) student.prepare(lanes.column(job.df));
      lanes.put(job.result, student.at(lanes.column(job.t)).c[job.order] * kFactorials[job.order]);
    }
  });
}

void student_tail(const StudentJob& job, const Runtime& runtime) {
  if (job.order == 0) return student_derivative<1>(job, runtime);
  if (job.order == 1) return student_derivative<2>(job, runtime);
  student_derivative<kMaxStudentOrder + 1>(job, runtime);
}

}  // namespace tmn::TMN_TARGET
