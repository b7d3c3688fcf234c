// Reaction times that rise with the days, along one line for everybody.
data {
  int n;
  vector[n] day, y;
}
parameters {
  real start, slope;
  real<lower=0> noise;
}
model {
  // Not "~", which drops the constants that the evidence needs.
  target += normal_lpdf(start | 250, 100) + normal_lpdf(slope | 0, 30);
  target += normal_lpdf(noise | 0, 50) - normal_lccdf(0 | 0, 50);
  target += normal_lpdf(y | start + slope * day, noise);
}
