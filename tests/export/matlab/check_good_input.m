function check_good_input()
%CHECK_GOOD_INPUT Different ways to say the same thing give the same design.
H = [1 0; 1 1];
before = path();
d = unrolled(H);
assert(strcmp(before, path()));
assert(d.feasible && d.sum_rate > 1 && isempty(d.cancellation) && isequal(size(d.rates), [2 1]));
alike = { ...
    {single(H)}, {int8(H)}, {logical(H)}, {sparse(H)}, {complex(H)}, ...
    {H, 'RRHs', uint8(1), 'rf_chains', sparse(2), 'power', single(10), 'noise', [true true], 'weights', [1; 1]}, ...
    {H, string('objective'), string('Sum_Rate')}, {H, struct('capacity', 5)}, {H, struct()}, ...
    {H, 'effort', struct()}, {H, 'effort', struct('steps', []), 'start', []}, ...
    {H, 'power', 3, 'power', [], 'phase_bits', [], 'snr_db', 10}, {H, 'power_dbm', int8(40), 'noise_dbm', 30} ...
};
for same = alike
    assert(isequal(unrolled(same{1}{:}), d));
end
scaled = unrolled(H * 1e-6, 'noise_dbm', [-90 -90], 'snr_db', 130);
assert(abs(scaled.sum_rate / d.sum_rate - 1) < 1e-3);

% Slices of a long batch line up with their instances, and no design depends on how it was cut.
count = 101;
many = reshape(exp(1i * (1:4 * count).^2), 2, 2, count);
whole = unrolled(many, 'power', 1:count, 'effort', 'instant');
assert(all(whole.feasible) && all(whole.power > 0.9 * (1:count)));
tail = unrolled(many(:, :, 65:end), 'power', 65:count, 'effort', 'instant');
assert(isequal(tail.precoder, whole.precoder(:, :, 65:end)));
warm = unrolled(many, 'power', 1:count, 'effort', 'instant', 'start', whole);
assert(all(warm.objective >= (1 - 1e-4) * whole.objective) && mean(warm.objective) > mean(whole.objective));

silent = unrolled(zeros(2));
assert(silent.feasible && silent.sum_rate == 0);
warning('error', 'unrolled:units');
warning('error', 'unrolled:unreachable');
warning('error', 'unrolled:pairs');
expect_error('pairs', 'I and Q', @() unrolled(int16(ones(3, 4, 2))));
expect_error('pairs', '2 x 3 x 4', @() precode(int8(ones(2, 3, 4)), 1));
expect_error('units', '-107 dB', @() unrolled(H * 1e-6));
expect_error('unreachable', 'users 2 in', @() unrolled([1 1; 0 0], 'objective', 'max_min'));
end
