function d = as_design(p, found)
%AS_DESIGN The result of UNROLLED, from the row-major arrays of SOLVE_IN_SLICES.
known = exported();
K = p.users;  R = p.rrhs;  M = p.antennas;  N = p.rf_chains;  A = p.user_antennas;  D = p.streams;
B = p.instances;  S = p.subcarriers;

d.precoder = permute(joined(found.precoder, [K*D, R*M, S, B]), [2 1 4 3]);
d.rf = permute(joined(found.rf, [N, M, R, B]), [2 1 3 4]);
d.digital = permute(joined(found.digital, [K*D, N, R, S, B]), [2 1 3 5 4]);
d.quantization = permute(joined(found.quantization, [N, N, R, S, B]), [2 1 3 5 4]);
d.cancellation = [];
if ~isempty(found.cancellation)
    d.cancellation = permute(joined(found.cancellation, [N, R, N, R, S, B]), [3 1 4 2 6 5]);
end
d.combiner = permute(joined(found.combiner, [D, A, K, S, B]), [2 1 3 5 4]);
for name = {'sinr', 'rates', 'power', 'fronthaul'}
    d.(name{1}) = permute(reshape(found.(name{1}), [], S, B), [1 3 2]);
end

sum_rate = sum(p.weights .* d.rates, 1);
d.sum_rate = sum(sum_rate, 3) / S;
d.energy_efficiency = sum(sum_rate ./ (sum(d.power, 1) + p.circuit_power), 3) / S;
rates = sum(d.rates, 3) / S;
if p.fair
    d.objective = fair_value(p.objective, rates, p.weights);
elseif strcmp(p.objective, 'min_power')
    d.objective = S ./ sum(sum(d.power, 1), 3);
else
    d.objective = d.(p.objective);
end
d.feasible = all(reshape(found.excess, S, B) <= known.tolerance, 1);
d.rate_share = Inf(1, B);
if ~isempty(p.min_rates)
    d.rate_share = fair_value('max_min', rates, p.min_rates);
end
d.satisfied = d.rate_share >= 1 - known.tolerance;
end

function value = fair_value(objective, rates, weights)
% A user without weight does not count.
if strcmp(objective, 'max_min')
    rates(weights == 0) = Inf;
    value = min(rates ./ weights, [], 1);
else
    rates(weights == 0) = 1;
    value = exp(sum(weights .* log(rates), 1) ./ sum(weights, 1));
end
end
