// The lognormal model with a spatial and an AR(1) field, for bench_fields.py.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
    DATA_VECTOR(log_cpue);
    DATA_IVECTOR(year);
    DATA_IVECTOR(vessel);
    DATA_IVECTOR(cell);
    DATA_VECTOR(area);
    // With A the areas and L the Laplacian: A, L and L A^-1 L.
    DATA_SPARSE_MATRIX(mass);
    DATA_SPARSE_MATRIX(laplacian);
    DATA_SPARSE_MATRIX(squared);

    PARAMETER_VECTOR(log_sd);  // spatial, yearly, residual
    PARAMETER(log_range);
    PARAMETER(atanh_rho);
    PARAMETER_VECTOR(year_effect);
    PARAMETER_VECTOR(power);
    PARAMETER_VECTOR(spatial);
    PARAMETER_ARRAY(yearly);  // cells x years

    using namespace density;
    vector<Type> sd = exp(log_sd);
    Type kappa2 = Type(8) * exp(Type(-2) * log_range);
    Eigen::SparseMatrix<Type> precision =
        (kappa2 * mass + Type(2) * laplacian + squared / kappa2) / Type(4 * M_PI);
    GMRF_t<Type> in_space(precision);
    Type loss = SCALE(in_space, sd(0))(spatial);
    loss += SCALE(SEPARABLE(AR1(tanh(atanh_rho)), in_space), sd(1))(yearly);

    // Cheaper to tape than a call of dnorm for each row.
    Type squares = 0;
    for (int row = 0; row < log_cpue.size(); row++) {
        Type residual = log_cpue(row) - year_effect(year(row)) - power(vessel(row)) - spatial(cell(row)) -
                        yearly(cell(row), year(row));
        squares += residual * residual;
    }
    loss += squares / (Type(2) * sd(2) * sd(2)) + Type(log_cpue.size()) * (log_sd(2) + Type(0.5 * log(2 * M_PI)));

    vector<Type> log_total(year_effect.size());
    for (int t = 0; t < log_total.size(); t++) {
        Type total = 0;
        for (int c = 0; c < area.size(); c++) total += area(c) * exp(spatial(c) + yearly(c, t));
        log_total(t) = year_effect(t) + log(total);
    }
    vector<Type> log_index = log_total - log_total.mean();
    ADREPORT(log_index);
    return loss;
}
