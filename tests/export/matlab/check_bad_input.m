function check_bad_input()
%CHECK_BAD_INPUT Each mistake gets its own error. Only the size K = 2, R = 1, M = 2, N = 2 is built.
H = [1 2i; 3 -1];
F = [1 1; 1 -1];
E = repmat(eye(2), [1 1 1 2]);
d = unrolled(H);
mistakes = {
    'channel', 'H is missing', {}
    'channel', 'H is ''H.mat''', {'H.mat'}
    'channel', '0 x 0 double', {[]}
    'channel', '1 x 1 cell', {{H}}
    'channel', '2 x 2 x 2 x 2 x 2', {ones(2, 2, 2, 2, 2)}
    'channel', 'instances 2, 3;', {repmat(cat(3, H, H * NaN, H * Inf), [1 1 1 2])}
    'size', '100000 rows', {sparse(100000, 100000)}
    'size', '4097 antennas', {ones(1, 4097)}
    'size', '8193 subcarriers', {ones(1, 1, 1, 8193)}
    'size', 'limit is 16777216', {sparse(256, 512), 'rrhs', 512}
    'size', 'no multiple of rrhs', {H, 'rrhs', 3}
    'size', 'no multiple of user_antennas', {H, 'user_antennas', 3}
    'size', 'exceeds the 2 antennas', {H, 'rf_chains', 3}
    'size', 'one per RRH (1)', {H, 'power', [1 2]}
    'size', 'per instance (2 x 3)', {repmat(H, [1 1 3]), 'noise', [1 2 3]}
    'size', 'give one number', {H, 'user_circuit_power', [1 2]}
    'size', '2 x 2 x 1 x 1', {H, 'rf', ones(3, 2)}
    'size', '2 x 2 x 1 x 2 x 1 x 1', {H, 'rf', F, 'error', eye(2)}
    'option', 'argument 2 is 2', {H, 2, 2}
    'option', '''%s%n'' is no option', {H, '%s%n', 1}
    'option', 'power has no value', {H, 'power'}
    'option', 'power and snr_db', {H, 'snr_db', 1, 'power', 1}
    'option', 'noise and noise_dbm', {H, 'noise', 1, 'noise_dbm', 1}
    'option', 'error needs rf', {H, 'error', E, 'rf_chains', 1}
    'option', 'user_antennas above 1', {H, 'rf', F, 'error', E, 'user_antennas', 2}
    'value', 'rrhs is 1.5', {H, 'rrhs', 1.5}
    'value', 'from 1 to 1', {H, 'streams', 2}
    'value', 'from 1 to 16', {H, 'phase_bits', 17}
    'value', 'max_min', {H, 'objective', 'rate'}
    'value', 'instant', {H, 'effort', 2}
    'value', 'field ''depth''', {H, 'effort', struct('depth', 1)}
    'value', 'effort.starts is 0', {H, 'effort', struct('starts', 0)}
    'value', 'from 0 to', {H, 'effort', struct('layers', 1.5)}
    'value', 'more survivors', {H, 'effort', struct('starts', 2, 'survivors', 3)}
    'value', 'earlier result', {H, 'start', d.precoder}
    'value', 'earlier result', {H, 'start', rmfield(d, 'rf')}
    'size', 'start.rf is a 2 x 2 double, not numbers of size 2 x 2 x 1 x 3', {repmat(H, [1 1 3]), 'start', d}
    'value', 'start.digital holds NaN', {H, 'start', setfield(d, 'digital', NaN(2))}
    'value', 'no covariance', {H, 'start', setfield(d, 'quantization', -eye(2))}
    'value', 'above zero', {H, 'power', 0}
    'value', 'above zero', {H, 'capacity', -1}
    'value', 'noise is infinite', {H, 'noise', Inf}
    'value', 'power_dbm is infinite', {H, 'power_dbm', 1e4}
    'value', 'real numbers', {H, 'power', '1'}
    'value', 'real numbers', {H, 'capacity', NaN}
    'value', 'zero or more', {H, 'weights', [1 -1]}
    'value', 'all weights are zero', {H, 'weights', 0}
    'value', 'no maximum', {H, 'objective', 'energy_efficiency', 'user_circuit_power', 0, 'chain_circuit_power', 0}
    'value', 'modulus', {H, 'rf', 2 * F}
    'value', 'no sub-array', {H, 'rf', F, 'connection', 'subarray'}
    'value', '1-bit grid', {H, 'rf', 1i * F, 'phase_bits', 1}
    'value', 'semidefinite', {H, 'rf', F, 'error', -E}
    'value', 'Hermitian', {H, 'rf', F, 'error', E + [0 1; 0 0]}
    'range', 'instances 2 are', {cat(3, H, 1e200 * H, H)}
};
for n = 1:size(mistakes, 1)
    expect_error(mistakes{n, 1:2}, @() unrolled(mistakes{n, 3}{:}));
end

% Whatever else is passed gives a feasible design, or one of our errors. Values that need another build are left out.
warning('off', 'unrolled:units');
names = {'rrhs', 'power', 'power_dbm', 'snr_db', 'capacity', 'noise', 'noise_dbm', 'weights', 'objective', 'effort', ...
    'compression', 'user_antennas', 'streams', 'error', 'start', 'user_circuit_power', ...
    'chain_circuit_power'};
for value = odd_values()
    for name = names
        survive(H, name{1}, value{1});
    end
    survive(H, value{1}, 1);
    for name = {'connection', 'serving', 'antenna_power', 'total_power', 'min_rates', 'pooled'}
        survive(H, name{1}, value{1}, 'start', 'none');
    end
    survive(H, 'rf', value{1});
    survive(H, 'rf_chains', value{1}, 'effort', 'none');
    survive(H, 'phase_bits', value{1}, 'power', -1);
    survive(H, 'effort', struct('steps', value));
    survive(H, 'start', struct('rf', d.rf, 'digital', value, 'quantization', d.quantization));
    survive(value{1}, 'error', 'none');
end
end

function survive(varargin)
try
    d = unrolled(varargin{:});
catch failure
    assert(strncmp(failure.identifier, 'unrolled:', 9), '%s from %s', failure.message, failure.stack(1).name);
    return
end
if ~d.feasible || ~all(isfinite(d.rates))
    error('a bad design from %s', evalc('disp(varargin)'));
end
end
