"""`degree="auto"`: Bayesian regression, with the prior chosen by empirical Bayes.

The coefficients get a normal prior whose variances fall with frequency, at rates set by
seven hyperparameters. Those maximise the marginal likelihood of the data, and the fit
is the posterior mean. Terms of negligible prior variance are left out, which is what
sets the degree. Every shape depends on the data, so all of this runs in NumPy, on one
output at a time.

| File | Job |
|---|---|
| `bases` | The terms: Chebyshev polynomials, or cosines on a wider interval |
| `hyperparameters` | The seven parameters, their hyperprior, and starting values |
| `prior` | The variance of each term, and which terms to keep |
| `equations` | The data's equations for some terms: normal, or reduced by QR |
| `ridge` | Their penalised solution, by Cholesky or by QR |
| `posterior` | The fit under one prior, and its marginal likelihood |
| `scoring` | One search for the best hyperparameters, by Fisher scoring |
| `lack_of_fit` | A test for structure that is left in the residuals |
| `search` | Which searches to run, on which bases |
| `exact` | Recognise data that are exactly a polynomial |
| `fit` | The checks, the truncated series and its error bars |

To change what surfaces are expected, see `hyperparameters` and `prior`. The limits on
the number of terms are in `scoring`, and the width of the error bars is in `fit`.
"""
