// Presence at sites, with a static Matern field and one that is new each year. They share a range.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(present);
  DATA_MATRIX(design);
  DATA_IVECTOR(year);
  DATA_SPARSE_MATRIX(projector);
  DATA_STRUCT(elements, R_inla::spde_t);
  PARAMETER_VECTOR(coefficients);
  PARAMETER(log_range);
  PARAMETER_VECTOR(log_sigmas);
  PARAMETER_MATRIX(fields);  // the static one, and then a column for each year

  Type kappa = sqrt(Type(8)) / exp(log_range);
  density::GMRF_t<Type> matern(R_inla::Q_spde(elements, kappa));
  Type total = 0;
  for (int k = 0; k < fields.cols(); k++) {
    Type scale = exp(log_sigmas(k > 0)) * kappa * sqrt(Type(4 * M_PI));
    total += density::SCALE(matern, scale)(vector<Type>(fields.col(k)));
  }
  matrix<Type> at_sites = projector * fields;
  vector<Type> mean = design * coefficients;
  for (int i = 0; i < present.size(); i++) {
    Type eta = mean(i) + at_sites(i, 0) + at_sites(i, year(i));
    total -= dbinom_robust(present(i), Type(1), eta, true);
  }
  return total;
}
