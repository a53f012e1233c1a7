// Prints the seconds that FFLAS-FFPACK takes for one square product. Usage: fflas MODULUS SIZE
#include <fflas-ffpack/fflas/fflas.h>
#include <givaro/modular-balanced.h>
#include <givaro/modular.h>

#include <chrono>
#include <cstdio>
#include <random>
#include <vector>

template <class Field> double measure(long p, size_t n, int rounds) {
    Field field(p);
    std::mt19937_64 random;
    std::vector<typename Field::Element> a(n * n), b(n * n), c(n * n);
    for (auto *matrix : {&a, &b})
        for (auto &entry : *matrix)
            field.init(entry, (int64_t)(random() % p));
    double best = 1e9;
    while (rounds--) {
        auto start = std::chrono::steady_clock::now();
        FFLAS::fgemm(field, FFLAS::FflasNoTrans, FFLAS::FflasNoTrans, n, n, n, field.one, a.data(), n, b.data(), n,
                     field.zero, c.data(), n);
        best = std::min(best, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
    }
    return best;
}

int main(int, char **words) {
    long p = atol(words[1]), n = atol(words[2]);
    printf("%g\n", p < 512         ? measure<Givaro::ModularBalanced<float>>(p, n, 3)
                   : p < (1 << 26) ? measure<Givaro::ModularBalanced<double>>(p, n, 3)
                                   : measure<Givaro::Modular<int64_t>>(p, n, 1));
}
