data {
  int n;
  int m;
  int d;
  matrix[n, d] X;
  vector[n] y;
  matrix[m, d] X_new;
}
parameters {
  real a;
  vector[d] b;
  real log_variance;
}
transformed parameters {
  real sigma = exp(log_variance / 2);
}
model {
  // Not "~": it drops the normalising constants, which the evidence needs.
  target += inv_gamma_lpdf(exp(log_variance) | 3, 2) + log_variance;
  target += normal_lpdf(a | 0, 2 * sigma) + normal_lpdf(b | 0, 2 * sigma);
  target += normal_lpdf(y | a + X * b, sigma);
}
generated quantities {
  vector[n] log_lik;
  for (i in 1:n) log_lik[i] = normal_lpdf(y[i] | a + X[i] * b, sigma);
  vector[m] mean_new = a + X_new * b;
}
