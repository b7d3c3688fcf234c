// As pooled.stan, but each subject starts at a level of their own.
data {
  int n, subjects;
  array[n] int subject;
  vector[n] day, y;
}
parameters {
  real start, slope;
  real<lower=0> noise, spread;
  vector[subjects] own;
}
model {
  target += normal_lpdf(start | 250, 100) + normal_lpdf(slope | 0, 30);
  target += normal_lpdf(noise | 0, 50) - normal_lccdf(0 | 0, 50);
  target += normal_lpdf(spread | 0, 50) - normal_lccdf(0 | 0, 50);
  target += normal_lpdf(own | 0, spread);
  target += normal_lpdf(y | start + own[subject] + slope * day, noise);
}
generated quantities {
  vector[n] log_lik;
  for (i in 1:n) log_lik[i] = normal_lpdf(y[i] | start + own[subject[i]] + slope * day[i], noise);
}
