function found = solve_in_slices(solver, p, signature)
%SOLVE_IN_SLICES The outputs of gateway.c by name, with a column for each of the solver's instances.
%   The interpreter sees Ctrl-C only between two calls of a MEX file, so each call is kept short.
known = exported();
slice_seconds = 0.2;
names = {'status', 'rf', 'digital', 'quantization', 'cancellation', 'precoder', 'combiner', 'rates', 'power', ...
    'fronthaul', 'excess'};

% Subcarriers that are not solved together are instances of their own. C has y = h'*x and row-major arrays.
apart = p.subcarriers / signature.subcarriers;
count = p.instances * apart;
owners = ceil((1:count) / apart);
h = reshape(conj(permute(p.H, [2 1 4 3])), [], count);
rf = zeros(0, p.instances);
if signature.given_rf
    rf = reshape(permute(p.rf, [2 1 3 4]), [], p.instances);
end
covariances = zeros(0, count);
if signature.given_error
    covariances = reshape(conj(permute(p.error, [2 1 3 4 6 5])), [], count);
end
circuit_power = Inf;
if strcmp(p.objective, 'energy_efficiency')
    circuit_power = p.circuit_power;
end
effort = find(strcmp(p.effort, known.choices.effort)) - 1;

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
    [outputs{:}] = solver(interleaved(h(:, at)), p.power(:, own), p.capacity(:, own), p.noise(:, own), ...
        p.weights(:, own), interleaved(rf(:, own)), interleaved(covariances(:, at)), circuit_power, effort);
    tiles = max(1, floor(tiles * min(16, slice_seconds / toc(started))));
    if any(outputs{1})
        refuse('range', ['the numbers of instances %s are too large or too small to work with; scale H, power, ' ...
            'noise and weights towards 1'], listed(unique(own(outputs{1} ~= 0))));
    end
    slices(end + 1, :) = outputs; %#ok<AGROW>
    done = at(end);
end
for n = 1:numel(names)
    found.(names{n}) = [slices{:, n}];
end
found.rf = found.rf(:, 1:apart:end);
end

function parts = interleaved(values)
parts = reshape([real(values(:)), imag(values(:))].', 2 * size(values, 1), size(values, 2));
end
