/* A bootstrap filter for stochastic volatility: one core, float32, systematic resampling at
 * every step. The noise is Blackman and Vigna's xoshiro128++, in parallel streams, through the
 * Box-Muller transform. All loops vectorise except the two in `resample`. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { LANES = 16 };
static const float TWO_PI = 6.28318531f;

typedef struct { uint32_t word[4][LANES]; } Streams;

static inline uint32_t rotate(uint32_t x, int k) { return x << k | x >> (32 - k); }

/* Fill the states from SplitMix64, as the generator's authors advise. */
static void seed_streams(Streams *s, uint64_t seed) {
    for (int i = 0; i < 4 * LANES; i++) {
        uint64_t z = seed += 0x9e3779b97f4a7c15u;
        z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
        z = (z ^ z >> 27) * 0x94d049bb133111ebu;
        s->word[i / LANES][i % LANES] = (uint32_t)((z ^ z >> 31) >> 32);
    }
}

/* Draw from (0, 1). `count` is a multiple of LANES. */
static void uniforms(Streams *restrict s, float *restrict out, int count) {
    for (int i = 0; i < count; i += LANES) {
#pragma omp simd
        for (int k = 0; k < LANES; k++) {
            uint32_t a = s->word[0][k], b = s->word[1][k];
            uint32_t c = s->word[2][k] ^ a, d = s->word[3][k] ^ b;
            uint32_t bits = rotate(a + s->word[3][k], 7) + a;
            s->word[0][k] = a ^ d;
            s->word[1][k] = b ^ c;
            s->word[2][k] = c ^ b << 9;
            s->word[3][k] = rotate(d, 11);
            out[i + k] = (float)(int32_t)(bits >> 8 | 1) * 0x1p-24f;
        }
    }
}

/* Draw 2 * half normals. Sine and cosine have a loop each: joined, they do not vectorise. */
static void normals(Streams *s, float *restrict out, float *restrict scratch, int half) {
    float *radius = scratch, *angle = scratch + half;
    uniforms(s, scratch, 2 * half);
    for (int i = 0; i < half; i++) radius[i] = sqrtf(-2 * logf(radius[i]));
    for (int i = 0; i < half; i++) out[i] = radius[i] * cosf(TWO_PI * angle[i]);
    for (int i = 0; i < half; i++) out[half + i] = radius[i] * sinf(TWO_PI * angle[i]);
}

/* Set the weights, scaled so that the largest is 1, and their total. Return the increment. */
static double weigh(const float *restrict x, float y, float *restrict w, int n, double *total) {
    float top = -1e30f;
    double sum = 0;
    for (int i = 0; i < n; i++) {
        w[i] = -0.5f * (x[i] + y * y * expf(-x[i]));
        top = fmaxf(top, w[i]);
    }
    for (int i = 0; i < n; i++) sum += w[i] = expf(w[i] - top);
    *total = sum;
    return top + log(sum / n) - 0.5 * log(TWO_PI);
}

/* Mark the slot where each particle's offspring begin, then carry the marks forward. */
static void resample(const float *restrict x, const float *restrict w, double total, float offset,
                     int *restrict marks, float *restrict parents, int n) {
    double scale = n / total, edge = offset;
    for (int i = 0; i < n - 1; i++) {
        edge += scale * w[i];
        marks[(int)edge] = i + 1;
    }
    for (int slot = 0, parent = 0; slot < n; slot++) {
        parent = marks[slot] > parent ? marks[slot] : parent;
        marks[slot] = 0;
        parents[slot] = x[parent];
    }
}

double log_likelihood(uint64_t seed, const float *ys, int steps, int n, float mu, float phi,
                      float sigma) {
    int half = (n + 2 * LANES - 1) / (2 * LANES) * LANES;
    float *x = malloc(4 * (size_t)(2 * half) * sizeof *x), offsets[LANES];
    int *marks = calloc(n + 2, sizeof *marks);
    if (!x || !marks) abort();
    float *w = x + 2 * half, *noise = w + 2 * half, *parents = noise + 2 * half;
    Streams streams;
    seed_streams(&streams, seed);

    double total;
    normals(&streams, noise, parents, half);
    for (int i = 0; i < n; i++) x[i] = mu + sigma / sqrtf(1 - phi * phi) * noise[i];
    double result = weigh(x, ys[0], w, n, &total);
    for (int t = 1; t < steps; t++) {
        normals(&streams, noise, parents, half);
        uniforms(&streams, offsets, LANES);
        resample(x, w, total, offsets[0], marks, parents, n);
        for (int i = 0; i < n; i++) x[i] = mu + phi * (parents[i] - mu) + sigma * noise[i];
        result += weigh(x, ys[t], w, n, &total);
    }
    free(x);
    free(marks);
    return result;
}
