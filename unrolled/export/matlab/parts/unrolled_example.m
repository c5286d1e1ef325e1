%UNROLLED_EXAMPLE What fronthaul capacity buys, and how to use a design.
%   A new export replaces this script, so change a copy.

K = 4;  R = 2;  M = 10;  B = 200;
H = (randn(K, R*M, B) + 1i*randn(K, R*M, B)) / sqrt(2);   % y = H*x

% Only sizes need a new build, so the whole sweep uses one solver.
capacities = [1 2 4 8 16];
sum_rates = zeros(size(capacities));
for n = 1:numel(capacities)
    d = unrolled(H, 'rrhs', R, 'rf_chains', 2, 'power', 10, 'capacity', capacities(n));
    sum_rates(n) = mean(d.sum_rate);
    fprintf('capacity %2d: mean sum rate %5.2f bit/s/Hz, %d of %d feasible\n', ...
        capacities(n), sum_rates(n), nnz(d.feasible), B);
end

% The first instance's rates, from the design alone. The noise power is 1.
received = abs(H(:, :, 1) * d.precoder(:, :, 1)).^2;
distortion = zeros(K, 1);
for r = 1:R
    G = H(:, (r-1)*M + (1:M), 1) * d.rf(:, :, r, 1);
    distortion = distortion + real(diag(G * d.quantization(:, :, r, 1) * G'));
end
signal = diag(received);
rates = log2(1 + signal ./ (sum(received, 2) - signal + distortion + 1));
fprintf('user %d: %.4f bit/s/Hz from the design, %.4f in d.rates\n', [1:K; rates.'; d.rates(:, 1).']);
