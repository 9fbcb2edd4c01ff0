"""The functions that exported formulas call, in each language, by name. Each comes after those that it calls.

The inverse transform is Newton's form: the sum over k of N[r0..rk] · E[rk..rn], where the r are the poles from the
slowest up, and the brackets are divided differences of the numerator and of exp(rt). That stays finite at equal
poles, and its terms do not cancel as those of a sum of exponentials do. Roots are found from the
smallest up and divided out, which keeps small ones accurate and clusters consistent.

The power of a stochastic matrix is found by squaring. Its rows are scaled to 1 each time, since the rounding of an
entry near 1 would otherwise double with every squaring.
"""

PYTHON = {
    "_wide": '''
def _wide(x):
    """The decimal that was typed, in extended precision."""
    return _np.asarray(x, dtype=float).astype(str).astype(_np.longdouble)[()]
''',
    "_shaped": '''
def _shaped(value, *arguments):
    """The value in doubles, with the shape that all the arguments have together."""
    shape = _np.broadcast_shapes(_np.shape(value), *map(_np.shape, arguments))
    return _np.broadcast_to(value, shape).astype(_np.float64)[()]
''',
    "_for_arrays": '''
def _for_arrays(function):
    """Lets a function of single parameter values take arrays of them."""

    @_functools.wraps(function)
    def for_each(*time, **values):
        if not any(_np.ndim(value) for value in values.values()):
            return function(*time, **values)
        arrays = _np.broadcast_arrays(*time, *values.values())
        points = zip(*(array.flat for array in arrays))
        results = [function(*at[: len(time)], **dict(zip(values, at[len(time) :]))) for at in points]
        return _np.reshape(results, arrays[0].shape)

    return for_each
''',
    "_binomial": '''
@_np.vectorize
def _binomial(n, k):
    """The binomial coefficient of whole numbers, which is 0 unless k lies between 0 and n."""
    if abs(n - round(n)) + abs(k - round(k)) > 1e-12 * (1 + n) or n < 0:
        return _np.longdouble("nan")
    steps = _np.arange(min(round(k), round(n) - round(k)), dtype=_np.longdouble)
    return _np.prod((round(n) - steps) / (1 + steps)) * (0 <= round(k) <= round(n))
''',
    "_tail": '''
def _tail(n, least, yes, no):
    """The chance that at least so many of n independent things hold, each with the chance `yes`."""
    total, log_ways = 0 * yes, _np.longdouble(0)
    for k in range(round(n), max(0, round(least)) - 1, -1):
        log_chance = (k * _np.log(yes) if k else 0) + ((n - k) * _np.log(no) if k < n else 0)
        total = total + _np.exp(log_ways + log_chance)
        log_ways += _np.log(k / (_np.longdouble(n) - k + 1))
    return total
''',
    "_after_events": '''
def _after_events(count, block, start, end, *rows):
    """start · M^count · end. The blocks of that size on the diagonal of M are stochastic matrices."""
    matrix, count = _np.array(rows, dtype=_np.longdouble), _np.asarray(count)[..., None]
    law, blocks = _np.array(start, dtype=_np.longdouble) + 0 * count, _np.arange(len(rows)) // block
    inside = blocks[:, None] == blocks
    while (count >= 1).any():
        matrix = matrix / _np.where(inside, (matrix * inside).sum(axis=1, keepdims=True), 1)
        law = _np.where(count % 2 == 1, law @ matrix, law)
        matrix, count = matrix @ matrix, count // 2
    return sum(law[..., i] * value for i, value in enumerate(end))
''',
    "_roots": '''
def _roots(polynomial):
    """Laguerre's method. The coefficients go from the lowest power up."""
    c, roots = [_np.clongdouble(a) for a in polynomial], []
    while len(c) > 2:
        n, x = len(c) - 1, _np.clongdouble(0)
        for step in range(1, 200):
            value = slope = bend = size = 0
            for a in reversed(c):
                value, slope, bend = value * x + a, slope * x + value, bend * x + slope
                size = size * abs(x) + abs(a)
            if abs(value) <= _np.finfo(_np.longdouble).eps * size:
                break
            g = slope / value
            h = _np.sqrt((n - 1) * ((n - 1) * g * g - 2 * n * bend / value))
            x -= n / max(g + h, g - h, key=abs) * (1 if step % 10 else 0.6)
        roots.append(x)
        for k in range(n - 1, 0, -1):
            c[k] += c[k + 1] * x
        del c[0]
    return [*roots, -c[0] / c[1]]
''',
    "_least_root": """
def _least_root(polynomial):
    return min(_roots(polynomial), key=abs).real
""",
    "_invert": '''
def _invert(t, numerator, *factors):
    """The inverse Laplace transform of numerator / product of factors, as divided differences of exp."""
    poles = _np.array(sorted((r for factor in factors for r in _roots(factor)), key=abs))
    poles = poles if poles.imag.any() else poles.real
    n, t = len(poles), _np.asarray(t, dtype=_np.longdouble)
    halvings = max(0, int(_np.frexp(abs(poles[-1]) * t.max(initial=0))[1]) + 1)
    h = _np.ldexp(t, -halvings)[..., None, None]
    term = table = _np.eye(n, dtype=poles.dtype) + 0 * h
    for k in range(1, n + 20):
        shifted = _np.zeros_like(term)
        shifted[..., 1:] = term[..., :-1]
        term = (term * poles + shifted) * h / k
        table = table + term
    for _ in range(halvings):
        table, h = table @ table, 2 * h
        table[..., range(n), range(n)] = _np.exp(poles * h[..., 0])
    c, total = list(numerator), 0
    for k in range(len(c)):
        for j in range(len(c) - 2, k - 1, -1):
            c[j] = c[j] + c[j + 1] * poles[k]
        total = total + c[k] * table[..., k, -1]
    return total.real
''',
}

C_SOURCES = {
    "mr_binomial": """
/* The binomial coefficient of whole numbers, which is 0 unless k lies between 0 and n. */
static long double mr_binomial(long double n, long double k)
{
    if (fabsl(n - roundl(n)) + fabsl(k - roundl(k)) > 1e-12L * (1 + n) || n < 0) return NAN;
    n = roundl(n);
    k = roundl(k);
    long double value = 0 <= k && k <= n;
    for (long double i = 0; i < fminl(k, n - k); i++) value = value * (n - i) / (i + 1);
    return value;
}
""",
    "mr_tail": """
/* The chance that at least so many of n independent things hold, each with the chance `yes`. */
static long double mr_tail(long double n, long double least, long double yes, long double no)
{
    long double total = 0, log_ways = 0;
    for (long double k = n; k >= fmaxl(0, least); k--) {
        total += expl(log_ways + (k > 0 ? k * logl(yes) : 0) + (k < n ? (n - k) * logl(no) : 0));
        log_ways += logl(k / (n - k + 1));
    }
    return total;
}
""",
    "mr_after_events": """
/* start * M^count * end. `data` holds start, end and each row of M: the length, and then the entries.
   The blocks of that size on the diagonal of M are stochastic matrices. */
static long double mr_after_events(long double count, int block, const long double *data)
{
    int n = (int)data[0];
    long double m[n + 1][n], next[n + 1][n], total = 0; /* the last row is the law so far */
    for (int i = 0; i <= n; i++)
        for (int j = 0; j < n; j++) m[i][j] = data[(i < n ? i + 2 : 0) * (n + 1) + 1 + j];
    for (; count >= 1; count = floorl(count / 2)) {
        for (int i = 0; i < n; i++) {
            long double sum = 0, *own = m[i] + i / block * block;
            for (int j = 0; j < block; j++) sum += own[j];
            for (int j = 0; j < block; j++) own[j] /= sum;
        }
        int rows = n + (fmodl(count, 2) == 1);
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < n; j++) {
                next[i][j] = 0;
                for (int k = 0; k < n; k++) next[i][j] += m[i][k] * m[k][j];
            }
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < n; j++) m[i][j] = next[i][j];
    }
    for (int j = 0; j < n; j++) total += m[n][j] * data[n + 2 + j];
    return total;
}
""",
    "mr_roots": """
#include <complex.h>
#include <float.h>

typedef long double complex mr_complex;

/* Laguerre's method, for n + 1 coefficients from the lowest power up. */
static void mr_roots(int n, const long double *polynomial, mr_complex *roots)
{
    mr_complex store[n + 1], *c = store;
    for (int k = 0; k <= n; k++) c[k] = polynomial[k];
    for (; n > 1; n--, c++) {
        mr_complex x = 0;
        for (int step = 1; step < 200; step++) {
            mr_complex value = 0, slope = 0, bend = 0;
            long double size = 0;
            for (int k = n; k >= 0; k--) {
                bend = bend * x + slope;
                slope = slope * x + value;
                value = value * x + c[k];
                size = size * cabsl(x) + cabsl(c[k]);
            }
            if (cabsl(value) <= LDBL_EPSILON * size) break;
            mr_complex g = slope / value, h = csqrtl((n - 1) * ((n - 1) * g * g - 2 * n * bend / value));
            x -= n / (cabsl(g + h) > cabsl(g - h) ? g + h : g - h) * (step % 10 ? 1 : 0.6L);
        }
        *roots++ = x;
        for (int k = n - 1; k > 0; k--) c[k] += c[k + 1] * x;
    }
    *roots = -c[0] / c[1];
}
""",
    "mr_least_root": """
/* `data` holds the number of coefficients, and then those from the lowest power up. */
static long double mr_least_root(const long double *data)
{
    int n = (int)data[0] - 1, least = 0;
    mr_complex roots[n];
    mr_roots(n, data + 1, roots);
    for (int i = 1; i < n; i++)
        if (cabsl(roots[i]) < cabsl(roots[least])) least = i;
    return creall(roots[least]);
}
""",
    "mr_invert": """
/* The inverse Laplace transform of a quotient with n poles, as divided differences of exp.
   `data` holds the numerator and then each factor: a length, and that many coefficients. */
static long double mr_invert(long double t, int n, const long double *data)
{
    int count = (int)data[0], halvings;
    mr_complex poles[n], c[count], term[n][n], table[n][n], total = 0;
    for (int k = 0; k < count; k++) c[k] = data[k + 1];
    data += count + 1;
    for (int found = 0; found < n; found += (int)data[0] - 1, data += (int)data[0] + 1)
        mr_roots((int)data[0] - 1, data + 1, poles + found);
    for (int i = 1; i < n; i++)
        for (int j = i; j > 0 && cabsl(poles[j]) < cabsl(poles[j - 1]); j--) {
            mr_complex swap = poles[j];
            poles[j] = poles[j - 1];
            poles[j - 1] = swap;
        }
    frexpl(cabsl(poles[n - 1]) * t, &halvings);
    halvings = halvings < 0 ? 0 : halvings + 1;
    long double h = ldexpl(t, -halvings);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) term[i][j] = table[i][j] = i == j;
    for (int k = 1; k < n + 20; k++)
        for (int i = 0; i < n; i++)
            for (int j = n - 1; j >= i; j--) {
                term[i][j] = (term[i][j] * poles[j] + (j ? term[i][j - 1] : 0)) * h / k;
                table[i][j] += term[i][j];
            }
    for (; halvings > 0; halvings--) {
        h *= 2;
        for (int i = 0; i < n; i++) {
            for (int j = n - 1; j > i; j--) {
                mr_complex sum = 0;
                for (int k = i; k <= j; k++) sum += table[i][k] * table[k][j];
                table[i][j] = sum;
            }
            table[i][i] = cexpl(poles[i] * h);
        }
    }
    for (int k = 0; k < count; k++) {
        for (int j = count - 2; j >= k; j--) c[j] += c[j + 1] * poles[k];
        total += c[k] * table[k][n - 1];
    }
    return creall(total);
}
""",
}

MATLAB = {
    "mr_choose": """
function value = mr_choose(condition, yes, no)
  blank = zeros(size(condition + yes + no)); value = no + blank; yes = yes + blank;
  value(condition | blank) = yes(condition | blank);
end
""",
    "mr_binomial": """
function value = mr_binomial(n, k)
  % The binomial coefficient of whole numbers, which is 0 unless k lies between 0 and n.
  value = zeros(size(n + k)); n = n + value; k = k + value;
  for i = 1:numel(value)
    whole = round([n(i), k(i)]); steps = 0:min(whole(2), whole(1) - whole(2)) - 1;
    value(i) = prod((whole(1) - steps)./(1 + steps))*(0 <= whole(2) && whole(2) <= whole(1));
    if sum(abs([n(i), k(i)] - whole)) > 1e-12*(1 + n(i)) || n(i) < 0, value(i) = NaN; end
  end
end
""",
    "mr_tail": """
function total = mr_tail(n, least, yes, no)
  % The chance that at least so many of n independent things hold, each with the chance `yes`.
  k = n:-1:max(0, least); logs = cumsum([0, log(k./(n - k + 1))]); logs = logs(1:numel(k));
  logs(k > 0) = logs(k > 0) + k(k > 0)*log(yes);
  logs(k < n) = logs(k < n) + (n - k(k < n))*log(no);
  total = sum(exp(logs));
end
""",
    "mr_after_events": """
function value = mr_after_events(count, block, law, last, varargin)
  % law * M^count * last'. The blocks of that size on the diagonal of M are stochastic matrices.
  matrix = vertcat(varargin{:}); inside = kron(eye(numel(law)/block), ones(block));
  while count >= 1
    matrix = matrix./(inside.*sum(matrix.*inside, 2) + ~inside);
    if mod(count, 2) == 1, law = law*matrix; end
    matrix = matrix*matrix; count = floor(count/2);
  end
  value = law*last';
end
""",
    "mr_roots": """
function found = mr_roots(c)
  % Laguerre's method. The coefficients go from the lowest power up.
  found = [];
  while numel(c) > 2
    n = numel(c) - 1; x = 0;
    for step = 1:200
      value = 0; slope = 0; bend = 0; extent = 0;
      for a = fliplr(c)
        bend = bend*x + slope; slope = slope*x + value; value = value*x + a;
        extent = extent*abs(x) + abs(a);
      end
      if abs(value) <= eps*extent, break; end
      g = slope/value; h = sqrt((n - 1)*((n - 1)*g*g - 2*n*bend/value));
      if abs(g - h) > abs(g + h), h = -h; end
      x = x - n/(g + h)*(1 - 0.4*(mod(step, 10) == 0));
    end
    found(end + 1) = x;
    for k = n:-1:2, c(k) = c(k) + c(k + 1)*x; end
    c = c(2:end);
  end
  found(end + 1) = -c(1)/c(2);
end
""",
    "mr_least_root": """
function value = mr_least_root(c)
  found = mr_roots(c); [~, least] = min(abs(found)); value = real(found(least));
end
""",
    "mr_invert": """
function total = mr_invert(t, c, varargin)
  % The inverse Laplace transform of c over the product of the factors, as divided differences of exp.
  poles = cell2mat(cellfun(@mr_roots, varargin, 'UniformOutput', false));
  [~, order] = sort(abs(poles)); poles = poles(order); n = numel(poles);
  for k = 1:numel(c)
    for j = numel(c) - 1:-1:k, c(j) = c(j) + c(j + 1)*poles(k); end
  end
  total = zeros(size(t));
  for i = 1:numel(t)
    halvings = max(0, ceil(log2(abs(poles(n)*t(i)))) + 1); h = t(i)/2^halvings;
    step = (diag(poles) + diag(ones(1, n - 1), 1))*h; term = eye(n); table = term;
    for k = 1:n + 20, term = term*step/k; table = table + term; end
    for k = 1:halvings
      table = table*table; h = 2*h; table(1:n + 1:end) = exp(poles*h);
    end
    total(i) = real(c*table(1:numel(c), n));
  end
end
""",
}
