function found = solve_in_slices(p)
%SOLVE_IN_SLICES The outputs of gateway.c by name, with a column for each of the solver's instances.
%   The interpreter sees Ctrl-C only between two calls of a MEX file, so each call is kept short.
slice_seconds = 0.2;
names = {'status', 'rf', 'digital', 'quantization', 'cancellation', 'precoder', 'combiner', 'sinr', 'rates', ...
    'power', 'fronthaul', 'excess'};
signature = signature_of(p);
if ~signature.digital && any(isinf(p.power(:)))
    refuse('value', 'power may be infinite only for fully digital RRHs of infinite capacity; give a finite value');
end
solver = cached_solver(signature);

% Subcarriers that are not solved together are instances of their own. C has y = h'*x and row-major arrays.
apart = p.subcarriers / signature.subcarriers;
count = p.instances * apart;
owners = ceil((1:count) / apart);
h = in_columns(conj(p.H), [2 1 4 3], count);
serving = reshape(permute(double(p.serving), [2 1 3]), numel(p.serving) / p.instances, p.instances);
mask = reshape(permute(double(p.mask), [2 1 3 4]), numel(p.mask) / p.instances, p.instances);
rf = in_columns(p.rf, [2 1 3 4], p.instances);
covariances = in_columns(conj(p.error), [2 1 3 4 6 5], count);
start_rf = in_columns(p.start.rf, [2 1 3 4], p.instances);
digital = in_columns(p.start.digital, [2 1 3 5 4], count);
quantization = in_columns(p.start.quantization, [2 1 3 5 4], count);
cancellation = in_columns(p.start.cancellation, [2 4 1 3 6 5], count);
circuit_power = Inf(1, p.instances);
if strcmp(p.objective, 'energy_efficiency')
    circuit_power(:) = p.circuit_power;
end

% A slice is a whole number of SIMD tiles, so that no design depends on the clock.
lanes = solver();
tiles = 1;
done = 0;
slices = cell(0, numel(names));
outputs = cell(1, numel(names));
while done < count
    at = done + 1:min(done + tiles * lanes, count);
    own = owners(at);
    started = tic;
    [outputs{:}] = solver(h(:, at), p.power(:, own), p.capacity(:, own), p.noise(:, own), p.weights(:, own), ...
        rf(:, own), covariances(:, at), serving(:, own), p.antenna_power(:, own), p.total_power(:, own), ...
        p.min_rates(:, own), mask(:, own), start_rf(:, own), digital(:, at), quantization(:, at), ...
        cancellation(:, at), circuit_power(own), p.effort, p.budget);
    tiles = max(1, floor(tiles * min(16, slice_seconds / toc(started))));
    check_statuses(outputs{1}, own);
    slices(end + 1, :) = outputs; %#ok<AGROW>
    done = at(end);
end
for n = 1:numel(names)
    found.(names{n}) = [slices{:, n}];
end
found.rf = found.rf(:, 1:apart:end);
end

function parts = in_columns(array, order, count)
% Real and imaginary parts alternate. An empty array gives no rows.
array = permute(array, order);
parts = reshape([real(array(:)), imag(array(:))].', 2 * numel(array) / count, count);
end

function check_statuses(statuses, instances)
bad_start = 7;
rates_missed = 8;   % the caller says so
statuses(statuses == rates_missed) = 0;
if any(statuses == bad_start)
    refuse('value', ['the start of instances %s is too large, or its quantization is no covariance; pass an ' ...
        'earlier result'], listed(unique(instances(statuses == bad_start))));
elseif any(statuses)
    refuse('range', ['the numbers of instances %s are too large or too small to work with; scale H, power, ' ...
        'noise and weights towards 1'], listed(unique(instances(statuses ~= 0))));
end
end
