// The types and arithmetic that printed code needs beyond CUDA's own.

using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

#define INF __uint_as_float(0x7f800000)
#define NOT_A_NUMBER __uint_as_float(0x7fc00000)

// A model calls one copy of each long function. If a thousand were inlined, a build would take a
// minute.
#define ONE_COPY(name)                     \
  template <class... T>                    \
  __noinline__ auto call_##name(T... x) {  \
    return name(x...);                     \
  }

ONE_COPY(exp) ONE_COPY(expm1) ONE_COPY(log) ONE_COPY(log1p) ONE_COPY(lgamma) ONE_COPY(fmod)
ONE_COPY(sin) ONE_COPY(cos) ONE_COPY(atan2) ONE_COPY(tanh) ONE_COPY(erf) ONE_COPY(erfc)

float call_exp(float x) { return exp(x); }  // It is hardly longer than a call.

// CUDA's `pow` may be off in the last place. The IR holds integers as floats, so a natural power of
// an integer is rounded to an integer.
template <class T>
__noinline__ T power(T base, T exponent) {
  T result = pow(base, exponent);
  bool is_integer = base == floor(base) && exponent == floor(exponent) && exponent >= 0;
  return is_integer ? rint(result) : result;
}
