"""The inverse transform that exported formulas call, in each language.

It is Newton's form: the sum over k of N[r0..rk] · E[rk..rn], where the r are the poles from the slowest
up, and the brackets are divided differences of the numerator and of exp(rt). That stays finite at equal
poles, and its terms do not cancel as those of a sum of exponentials do. Roots are found from the
smallest up and divided out, which keeps small ones accurate and clusters consistent.
"""

PYTHON = '''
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
'''

C_SOURCE = """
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
"""

MATLAB = """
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

function total = mr_invert(t, c, varargin)
  % The inverse Laplace transform of c over the product of the factors, as divided differences of exp.
  poles = cell2mat(cellfun(@mr_roots, varargin, 'UniformOutput', false));
  [~, order] = sort(abs(poles)); poles = poles(order); n = numel(poles);
  for k = 1:numel(c)
    for j = numel(c) - 1:-1:k, c(j) = c(j) + c(j + 1)*poles(k); end
  end
  total = zeros(size(t));
  for i = 1:numel(t)
    halvings = max(0, ceil(log2(abs(poles(n))*t(i))) + 1); h = t(i)/2^halvings;
    step = (diag(poles) + diag(ones(1, n - 1), 1))*h; term = eye(n); table = term;
    for k = 1:n + 20, term = term*step/k; table = table + term; end
    for k = 1:halvings
      table = table*table; h = 2*h; table(1:n + 1:end) = exp(poles*h);
    end
    total(i) = real(c*table(1:numel(c), n));
  end
end
"""
