/* The arithmetic of three pieces of work, for compiled.py. Each column is an array of its own. */
#include <math.h>

enum { TILE = 256, MOST = 64 };

/* Add the upper triangle of the inner products of a tile's columns, four by four. The tile has
   columns of zeros up to a multiple of four. */
static inline void add_products(double tile[][TILE], int width, int rows, double *sums) {
  for (int j = 0; j < width; j += 4)
    for (int k = j; k < width; k += 4) {
      double part[4][4] = {{0}};
      for (int i = 0; i < rows; i++)
        for (int a = 0; a < 4; a++)
          for (int b = 0; b < 4; b++) part[a][b] += tile[j + a][i] * tile[k + b][i];
      for (int a = 0; a < 4; a++)
        for (int b = 0; b < 4; b++) sums[(j + a) * MOST + k + b] += part[a][b];
    }
}

/* The Gram matrix of [1, X, y], or with `coef` that of a Newton step of the logistic model, whose
   last column is the working residual. Both take each column less its first value, as a shift. */
void gram(const double **columns, int p, long n, const double *coef, double *sums) {
#pragma omp parallel reduction(+ : sums[:MOST * MOST])
  {
    _Alignas(64) double tile[MOST][TILE] = {{0}}, eta[TILE];
#pragma omp for
    for (long start = 0; start < n; start += TILE) {
      int rows = n - start < TILE ? n - start : TILE;
      for (int i = 0; i < rows; i++) tile[0][i] = 1, eta[i] = 0;
      for (int j = 0; j <= p; j++) {
        double shift = j < p ? columns[j][0] : 0;
        for (int i = 0; i < rows; i++) tile[j + 1][i] = columns[j][start + i] - shift;
      }
      if (coef) {
        for (int j = 0; j <= p; j++)
          for (int i = 0; i < rows; i++) eta[i] += coef[j] * tile[j][i];
        for (int i = 0; i < rows; i++) {
          double mean = 1 / (1 + exp(-eta[i]));
          eta[i] = sqrt(mean * (1 - mean));
          tile[p + 1][i] = (tile[p + 1][i] - mean) / eta[i];
        }
        for (int j = 0; j <= p; j++)
          for (int i = 0; i < rows; i++) tile[j][i] *= eta[i];
      }
      add_products(tile, p + 2, rows, sums);
    }
  }
}

/* Predictions and their limits, as three arrays in `out`. The covariance is root' root, with
   `root` lower triangular. */
void predict(const double **columns, int p, long n, const double *coef, const double *root,
             double variance, double critical, double *out) {
#pragma omp parallel for
  for (long start = 0; start < n; start += TILE) {
    int rows = n - start < TILE ? n - start : TILE;
    double spread[TILE], part[TILE], *mean = out + start;
    for (int i = 0; i < rows; i++) mean[i] = coef[0], spread[i] = variance;
    for (int j = 0; j <= p; j++) {
      for (int i = 0; i < rows; i++) part[i] = root[j * (p + 1)];
      for (int k = 1; k <= j; k++)
        for (int i = 0; i < rows; i++) part[i] += root[j * (p + 1) + k] * columns[k - 1][start + i];
      for (int i = 0; i < rows; i++) spread[i] += part[i] * part[i];
      if (j)
        for (int i = 0; i < rows; i++) mean[i] += coef[j] * columns[j - 1][start + i];
    }
    for (int i = 0; i < rows; i++) {
      double reach = critical * sqrt(spread[i]);
      mean[n + i] = mean[i] - reach, mean[2 * n + i] = mean[i] + reach;
    }
  }
}
