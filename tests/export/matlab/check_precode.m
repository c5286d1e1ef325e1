function check_precode()
%CHECK_PRECODE The forms of a call, and its mistakes. Only the size K = 2, M = 3 is built.
H = 1 + reshape(exp(1i * (1:36).^2), 2, 3, 2, 3);   % far from orthogonal, or the first guess would be the best
powers = [1 2 3; 4 5 6];
W = precode(H, powers);
assert(isequal(size(W), [3 2 2 3]) && isa(W, 'double'));
used = squeeze(sum(sum(abs(W).^2, 1), 2));
assert(all(used(:) <= powers(:) & used(:) > 0.999 * powers(:)));
assert(isequal(precode(H(:, :, 2, 2), 5), W(:, :, 2, 2)));
alike = { ...
    {H, reshape(powers, 1, 1, 2, 3)}, {H, powers, ones(2, 2, 3), 'weights', [1 1]}, ...
    {H, struct('power', powers, 'noise_dbm', 30)}, {H, [], 'power', powers, 'effort', struct()} ...
};
for same = alike
    assert(isequal(precode(same{1}{:}), W));
end
assert(isa(precode(single(H), 1), 'single'));

% Neither of these scales fits single precision.
rate = sum_rates(H, W);
assert(max(abs(sum_rates(H, 1e-60 * precode(1e-60 * H, 'snr_db', 1200 + 10 * log10(powers))) ./ rate - 1)) < 1e-3);
little = {'effort', struct('starts', 1, 'layers', 0, 'steps', 0)};
assert(mean(sum_rates(H, precode(H, powers, little{:}))) < 0.9999 * mean(rate));
assert(all(sum_rates(H, precode(H, powers, little{:}, 'start', W)) >= (1 - 1e-5) * rate));
W = precode([1 2 3; 0 0 0], 10);
assert(~any(W(:, 2)) && norm(abs(W(:, 1)) - [1; 2; 3] * sqrt(10 / 14)) < 1e-4);
assert(isequal(precode(sparse(2, 3), 1), zeros(3, 2)));

broken = H;
broken(1, 2, 2, 2) = NaN;
mistakes = {
    'channel', 'H is missing', {}
    'channel', 'K x M x ...', {'H.mat', 1}
    'channel', 'instances 4;', {broken, 1}
    'size', '1000 rows', {ones(1000, 2, 3), 1}
    'size', 'power is a 3 x 2', {H, powers.'}
    'size', 'one per user (2)', {H, 1, [1 2 3]}
    'size', 'size 3 x 2 x 2 x 3', {H, 1, 'start', H}
    'option', 'power is missing', {H}
    'option', 'power and snr_db', {H, 1, 'snr_db', 1}
    'option', 'argument 4 is 2', {H, 1, 1, 2}
    'option', 'no option capacity; call unrolled', {H, 1, 'capacity', 5}
    'value', 'above zero', {H, 0}
    'value', 'without NaN', {H, NaN}
    'value', 'start holds NaN or Inf in instances 4', {H, 1, 'start', permute(broken, [2 1 3 4])}
    'range', 'instances 2 are', {cat(3, ones(2, 3), 1e200 * ones(2, 3), ones(2, 3)), 1}
};
for n = 1:size(mistakes, 1)
    expect_error(mistakes{n, 1:2}, @() precode(mistakes{n, 3}{:}));
end
warning('off', 'unrolled:units');
for value = odd_values()
    for inputs = {{H, value{1}}, {H, 1, value{1}}, {H, 1, 'start', value{1}}, {value{1}, -1}}
        try
            W = precode(inputs{1}{:});
        catch failure
            assert(strncmp(failure.identifier, 'unrolled:', 9), '%s from %s', failure.message, failure.stack(1).name);
            continue
        end
        assert(all(isfinite(W(:))));
    end
end
end

function rates = sum_rates(H, W)
rates = zeros(1, numel(H) / 6);
for n = 1:numel(rates)
    received = abs(H(:, :, n) * W(:, :, n)).^2;
    rates(n) = sum(log2((sum(received, 2) + 1) ./ (sum(received, 2) - diag(received) + 1)));
end
end
