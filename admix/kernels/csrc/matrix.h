// Square float64 matrices whose rows are padded with zeros to whole vectors. Everything is done by
// adding up rows, which vectorises at any size.
#pragma once

#include <math.h>

#include "simd.h"
#include "small_job.h"

namespace admix {
namespace {

class Algebra {
 public:
  Algebra(Index d, Index width) : d_(d), width_(width) {}

  void clear(double* a) const { __builtin_memset(a, 0, d_ * width_ * sizeof(double)); }
  void copy(const double* a, double* out) const {
    __builtin_memcpy(out, a, d_ * width_ * sizeof(double));
  }
  double& at(double* a, Index i, Index j) const { return a[i * width_ + j]; }

  void transpose(const double* a, double* out) const {
    for (Index i = 0; i < d_; ++i) {
      for (Index j = 0; j < width_; ++j) at(out, i, j) = j < d_ ? a[j * width_ + i] : 0;
    }
  }

  static double dot(const double* a, const double* b, Index count) {
    Vec sum{};
    for (Index j = 0; j < count; j += kLanes) sum += load(a + j) * load(b + j);
    return sum_lanes(sum);
  }

  // out += factor * a, from the vector that holds `first` up to `count`.
  static void add(double* out, double factor, const double* a, Index count, Index first = 0) {
    for (Index j = first / kLanes * kLanes; j < count; j += kLanes) {
      store(out + j, load(out + j) + factor * load(a + j));
    }
  }

  // out += sign * sum_i weights[i * stride] * (row i of `rows`), from the vector that holds `first`.
  void combine(double* out, double sign, const double* weights, Index stride, const double* rows,
               Index count, Index first = 0) const {
    for (Index j = first / kLanes * kLanes; j < d_; j += 4 * kLanes) {
      with_constant<4>(ceil_div(d_ - j, kLanes), [&](auto vectors) {
        constexpr int kAcross = vectors;
        Vec sum[kAcross] = {};
        for (Index i = 0; i < count; ++i) {
          ADMIX_EACH(v, kAcross) {
            sum[v] += weights[i * stride] * load(rows + i * width_ + j + v * kLanes);
          }
        }
        ADMIX_EACH(v, kAcross) {
          store(out + j + v * kLanes, load(out + j + v * kLanes) + sign * sum[v]);
        }
      });
    }
  }

  // out = a b, or with `transposed`, a' b.
  void multiply(const double* a, const double* b, double* out, bool transposed = false) const {
    const Index down = transposed ? 1 : width_, along = transposed ? width_ : 1;
    for (Index j = 0; j < width_; j += 2 * kLanes) {
      with_constant<2>((width_ - j) / kLanes, [&](auto vectors) {
        constexpr int kAcross = vectors;
        for (Index i = 0; i < d_; i += 4) {
          const double* left[4];
          ADMIX_EACH(r, 4) left[r] = a + smaller(i + r, d_ - 1) * down;
          Vec sum[4][kAcross] = {};
          for (Index m = 0; m < d_; ++m) {
            ADMIX_EACH(v, kAcross) {
              const Vec right = load(b + m * width_ + j + v * kLanes);
              ADMIX_EACH(r, 4) sum[r][v] += left[r][m * along] * right;
            }
          }
          ADMIX_EACH(r, 4) {
            double* row = out + smaller(i + r, d_ - 1) * width_ + j;
            ADMIX_EACH(v, kAcross) store(row + v * kLanes, sum[r][v]);
          }
        }
      });
    }
  }

  // The upper u with u' u = a; NaN from the first pivot that is not positive. `u` may be `a`.
  void cholesky(const double* a, double* u) const {
    if (u != a) copy(a, u);
    for (Index j = 0; j < d_; ++j) {
      double* row = u + j * width_;
      combine(row, -1, u + j, width_, u, j, j);
      finish_row(row, j, row[j] > 0 ? 1 / sqrt(row[j]) : NAN);
    }
  }

  // The same for a + diag(extra) in d² rank steps, if `a` has a low rank; false if it has not.
  // `roots` and `core` are matrices, and `left` and `pull` rows, to work in.
  bool low_rank_cholesky(const double* a, const double* extra, double* u, double* roots,
                         double* core, double* left, double* pull) const {
    const Index rank = find_roots(a, roots, left);
    if (rank < 0) return false;
    // After each pivot, what remains is diag(extra) + roots' core roots.
    const Index span = round_up(rank, kLanes);
    for (Index i = 0; i < rank * span; ++i) core[i] = i / span == i % span;
    for (Index j = 0; j < d_; ++j) {
      for (Index i = 0; i < span; ++i) left[i] = i < rank ? at(roots, i, j) : 0, pull[i] = 0;
      for (Index i = 0; i < rank; ++i) add(pull, left[i], core + i * span, span);
      const double pivot = extra[j] + dot(left, pull, span);
      for (Index i = 0; i < rank; ++i) add(core + i * span, -pull[i] / pivot, pull, span);
      double* row = u + j * width_;
      __builtin_memset(row, 0, width_ * sizeof(double));
      combine(row, 1, pull, 1, roots, rank, j);
      row[j] = pivot;
      finish_row(row, j, pivot > 0 ? 1 / sqrt(pivot) : NAN);
    }
    return true;
  }

  // The inverse of an upper triangle.
  void invert_upper(const double* u, double* out) const {
    clear(out);
    for (Index j = d_ - 1; j >= 0; --j) {
      double* row = out + j * width_;
      row[j] = 1;
      combine(row, -1, u + j * width_ + j + 1, 1, row + width_, d_ - 1 - j, j);
      finish_row(row, j, 1 / u[j * width_ + j]);
    }
  }

  // In place, without pivoting: the symmetric part of `a` must be positive definite.
  void invert(double* a) const {
    for (Index j = 0; j < d_; ++j) {
      double* pivot_row = a + j * width_;
      const double inverse = 1 / pivot_row[j];
      pivot_row[j] = 1;
      for (Index m = 0; m < d_; ++m) pivot_row[m] *= inverse;
      for (Index i = 0; i < d_; ++i) {
        if (i == j) continue;
        const double factor = at(a, i, j);
        at(a, i, j) = 0;
        add(a + i * width_, -factor, pivot_row, d_);
      }
    }
  }

  // Replaces b by the upper u with u' u = b' b, by reflections. `v` and `sum` are rows.
  void triangulate(double* b, double* v, double* sum) const {
    for (Index j = 0; j < d_; ++j) {
      double* top = b + j * width_;
      for (Index i = j; i < d_; ++i) v[i] = at(b, i, j);
      const double rate = mirror(v + j, d_ - j).rate;
      __builtin_memset(sum, 0, width_ * sizeof(double));
      combine(sum, rate, v + j, 1, top, d_ - j, j);
      for (Index i = j; i < d_; ++i) add(b + i * width_, -v[i], sum, d_, j);
      finish_row(top, j, top[j] < 0 ? -1 : 1);
    }
  }

  // The eigenvectors of a symmetric matrix, as rows, by rising eigenvalue. It overwrites `a`, and
  // works in four `rows`.
  void eigenvectors(double* a, double* axes, double* rows) const {
    double *values = rows, *beside = rows + width_;
    tridiagonalise(a, axes, beside, rows + 2 * width_, rows + 3 * width_);
    for (Index j = 0; j < d_; ++j) values[j] = at(a, j, j);
    for (Index last = d_ - 1, sweeps = 0; last > 0 && sweeps < 40 * d_; ++sweeps) {
      const auto is_coupled = [&](Index j) {
        return fabs(beside[j]) > 1e-16 * (fabs(values[j]) + fabs(values[j + 1]));
      };
      Index first = last;
      while (first > 0 && is_coupled(first - 1)) --first;
      if (first == last) {
        --last;
      } else {
        shifted_sweep(values, beside, axes, first, last);
      }
    }
    for (Index i = 0; i < d_; ++i) {
      Index least = i;
      for (Index j = i + 1; j < d_; ++j) least = values[j] < values[least] ? j : least;
      if (least == i) continue;
      values[least] = values[i];
      rotate(axes + i * width_, axes + least * width_, 0, 1);
    }
  }

 private:
  // I - rate v v' sends a vector to `image` times the first axis.
  struct Mirror {
    double rate, image;
  };

  // Turns the vector into that v.
  static Mirror mirror(double* v, Index count) {
    double squares = 0;
    for (Index i = 0; i < count; ++i) squares += v[i] * v[i];
    const double image = v[0] < 0 ? sqrt(squares) : -sqrt(squares);
    v[0] -= image;
    return {squares > 0 ? -1 / (image * v[0]) : 0, image};
  }

  void finish_row(double* row, Index j, double factor) const {
    for (Index m = 0; m < j; ++m) row[m] = 0;
    for (Index m = j; m < d_; ++m) row[m] *= factor;
  }

  // Rows whose products sum to `a`, by Cholesky's steps on the least explained column; -1 if more
  // than a quarter of d are needed.
  Index find_roots(const double* a, double* roots, double* left) const {
    for (Index j = 0; j < d_; ++j) left[j] = a[j * width_ + j];
    for (Index rank = 0; 4 * rank < d_; ++rank) {
      Index next = -1;
      double share = 1e-13;
      for (Index j = 0; j < d_; ++j) {
        const double own = a[j * width_ + j];
        if (left[j] > share * own && own > 0) share = left[j] / own, next = j;
      }
      if (next < 0) return rank;
      double* row = roots + rank * width_;
      __builtin_memcpy(row, a + next * width_, width_ * sizeof(double));
      combine(row, -1, roots + next, width_, roots, rank);
      finish_row(row, 0, 1 / sqrt(left[next]));
      for (Index j = 0; j < d_; ++j) left[j] -= row[j] * row[j];
      left[next] = 0;
    }
    return -1;
  }

  // Leaves axes a axes' tridiagonal, with its diagonal in `a` and the next one in `beside`.
  void tridiagonalise(double* a, double* axes, double* beside, double* v, double* w) const {
    clear(axes);
    for (Index j = 0; j < d_; ++j) at(axes, j, j) = 1;
    for (Index j = 0, next = 1; next < d_; ++j, ++next) {
      for (Index m = 0; m < width_; ++m) v[m] = m > j ? at(a, j, m) : 0, w[m] = 0;
      const Mirror found = mirror(v + next, d_ - next);
      beside[j] = found.image;
      combine(w, found.rate, v + next, 1, a + next * width_, d_ - next, next);
      for (Index m = 0; m < next; ++m) w[m] = 0;
      add(w, -found.rate * dot(v, w, d_) / 2, v, d_);
      for (Index i = next; i < d_; ++i) {
        add(a + i * width_, -v[i], w, d_, next);
        add(a + i * width_, -w[i], v, d_, next);
      }
      __builtin_memset(w, 0, width_ * sizeof(double));
      combine(w, found.rate, v + next, 1, axes + next * width_, d_ - next);
      for (Index i = next; i < d_; ++i) add(axes + i * width_, -v[i], w, d_);
    }
  }

  // One implicit QR step with Wilkinson's shift, which chases a bulge from `first` to `last`.
  void shifted_sweep(double* values, double* beside, double* axes, Index first, Index last) const {
    const double half = (values[last - 1] - values[last]) / 2, edge = beside[last - 1];
    const double reach = half + copysign(hypot(half, edge), half);
    double x = values[first] - values[last] + edge / reach * edge, bulge = beside[first];
    for (Index j = first; j < last; ++j) {
      const double length = sqrt(x * x + bulge * bulge);
      const double c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
      if (j > first) beside[j - 1] = length;
      const double turned = s * (values[j + 1] - values[j]) + 2 * c * beside[j];
      values[j] += s * turned;
      values[j + 1] -= s * turned;
      x = beside[j] = c * turned - beside[j];
      if (j + 1 < last) {
        bulge = s * beside[j + 1];
        beside[j + 1] *= c;
      }
      rotate(axes + j * width_, axes + (j + 1) * width_, c, s);
    }
  }

  void rotate(double* first, double* second, double c, double s) const {
    for (Index j = 0; j < d_; j += kLanes) {
      const Vec a = load(first + j), b = load(second + j);
      store(first + j, c * a + s * b);
      store(second + j, c * b - s * a);
    }
  }

  const Index d_, width_;
};

}  // namespace
}  // namespace admix
