/* The ten planets (bodysnatchers, equations 27-33) as a plain scalar loop: who is left at the end?
 *
 *   gcc -O3 -march=native -fno-tree-vectorize -fopenmp planets.c -o planets
 *   ./planets N STEPS
 *
 * The grid is N values each of B in [0.05, 1], s in [1, 100] and r in [1.1, 4]. A cell stops when
 * its humans are gone. Prints the steps executed, then the share of cells where humans survive.
 */
#include <stdio.h>
#include <stdlib.h>

enum { PLANETS = 10 };

static double ratio(double a, double b) { return b == 0 ? 0 : a / b; }
static double clipped(double population) { return population < 1e-6 ? 0 : population; }

/* The step at which the humans die out, or 0 if they never do. */
static long last_step(double B, double s, double r, long steps) {
    double x[PLANETS], y[PLANETS] = {[PLANETS - 1] = 1}, R[PLANETS] = {0}, per_capacity[PLANETS];
    for (int i = 0; i < PLANETS; i++) {
        double capacity = 1e5 * (1 - (s - 1) / s * i / (PLANETS - 1));
        x[i] = capacity / 2, per_capacity[i] = 1 / capacity;
    }
    for (long step = 1; step <= steps; step++) {
        double u[PLANETS], v[PLANETS], humans = 0;
        for (int i = 0; i < PLANETS; i++) {
            double bred = r * x[i] * (1 - x[i] * per_capacity[i]);
            double abducted = bred * ratio(y[i], R[i] * bred + y[i]);
            u[i] = bred - abducted;
            v[i] = (1 - R[i] * bred * per_capacity[i]) * y[i] + B * abducted;
        }
        for (int i = 0; i < PLANETS; i++) {
            double new_x = u[i], new_y = v[i];
            if (i > 0) new_x += 0.001 * (u[i - 1] - u[i]), new_y -= 0.01 * v[i];
            if (i < PLANETS - 1) new_x += 0.001 * (u[i + 1] - u[i]), new_y += 0.01 * v[i + 1];
            double share = ratio(new_y, new_x + new_y);
            R[i] = (R[i] + 4 * share * (1 - share)) / 2;
            x[i] = clipped(new_x), y[i] = clipped(new_y), humans += x[i];
        }
        if (humans == 0) return step;
    }
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 3) return fprintf(stderr, "usage: N STEPS\n"), 2;
    long n = atol(argv[1]), steps = atol(argv[2]), survive = 0, executed = 0;
#pragma omp parallel for schedule(dynamic) reduction(+ : survive, executed)
    for (long i = 0; i < n * n * n; i++) {
        double B = 0.05 + 0.95 * (i / n / n) / (n - 1), s = 1 + 99.0 * (i / n % n) / (n - 1);
        long end = last_step(B, s, 1.1 + 2.9 * (i % n) / (n - 1), steps);
        survive += end == 0, executed += end ? end : steps;
    }
    printf("%ld %.5f\n", executed, (double)survive / (n * n * n));
}
