// Stochastic volatility for TMB, which integrates the log-variances out by Laplace's method.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(mu);
  PARAMETER(atanh_phi);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(x);
  Type phi = tanh(atanh_phi), sigma = exp(log_sigma);
  Type total = dnorm(x(0), mu, sigma / sqrt(1 - phi * phi), true);
  for (int t = 1; t < y.size(); t++) total += dnorm(x(t), mu + phi * (x(t - 1) - mu), sigma, true);
  for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), exp(x(t) / 2), true);
  return -total;
}
