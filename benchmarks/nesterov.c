/* The lanes of benchmarks/sweeps.py, by hand. Each stops where its gradient at y is small. */
#include <math.h>

void sweep(long cases, long starts, long n, const double *diagonals, const double *mus,
           const double *x0, double tol, double *found, long *steps) {
#pragma omp parallel for schedule(dynamic)
  for (long lane = 0; lane < cases * starts; lane++) {
    const double *a = diagonals + lane / starts * n, root = sqrt(mus[lane / starts]);
    const double beta = (1 - root) / (1 + root);
    double x[n], y[n], square;
    long count = -1;
    for (long i = 0; i < n; i++) x[i] = y[i] = x0[lane % starts * n + i];
    do {
      square = 0;
      for (long i = 0; i < n; i++) {
        const double g = a[i] * y[i], next = y[i] - g;
        square += g * g;
        y[i] = next + beta * (next - x[i]);
        x[i] = next;
      }
      count++;
    } while (square > tol * tol);
    for (long i = 0; i < n; i++) found[lane * n + i] = y[i];
    steps[lane] = count;
  }
}
