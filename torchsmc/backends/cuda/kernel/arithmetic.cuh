// The types and arithmetic that printed code needs beyond CUDA's own.

using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

#define INF __uint_as_float(0x7f800000)
#define NOT_A_NUMBER __uint_as_float(0x7fc00000)

// CUDA's `pow` may be off in the last place. The IR holds integers as floats, so a natural power of
// an integer is rounded to an integer.
template <class T>
T power(T base, T exponent) {
  T result = pow(base, exponent);
  bool is_integer = base == floor(base) && exponent == floor(exponent) && exponent >= 0;
  return is_integer ? rint(result) : result;
}
