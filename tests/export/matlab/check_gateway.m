function check_gateway(folder)
%CHECK_GATEWAY Direct calls of the MEX file for K = 2, R = 1, M = 2, N = 2, which lies in FOLDER.
addpath(folder);
[~, name] = fileparts(folder);
solver = str2func(name);
none = zeros(0, 1);
good = [{(1:8).', 10, 5, [1; 1], [1; 1]}, repmat({none}, 1, 11), {Inf, 0, none}];
assert(status_of(solver, good) == 0);
expect_error('gateway', 'number of', @() solver(good{:}));
expect_error('gateway', 'number of', @() status_of(solver, {}));
expect_error('gateway', 'number of', @() status_of(solver, [good, {1}]));
expect_error('gateway', 'effort', @() status_of(solver, [good(1:17), {3, none}]));
expect_error('gateway', 'effort', @() status_of(solver, [good(1:18), {[1; 2; 0; 0]}]));
expect_error('gateway', 'part of a start', @() status_of(solver, [good(1:13), {ones(8, 1)}, good(15:end)]));
expect_error('gateway', 'wrong size', @() status_of(solver, [{ones(8, 2)}, good(2:end)]));
assert(status_of(solver, [{NaN(8, 1)}, good(2:end)]) == 1);
assert(status_of(solver, [good(1), {-1}, good(3:end)]) == 2);
for value = [odd_values(), {eye(8, 1), eye(2, 1), sparse(ones(8, 1)), complex(ones(8, 1)), ones(8, 1, 2), 5:5}]
    for at = 1:numel(good)
        inputs = good;
        inputs(at) = value;
        try
            status_of(solver, inputs);
        catch failure
            assert(strcmp(failure.identifier, 'unrolled:gateway'), '%s', failure.message);
        end
    end
end
end

function status = status_of(solver, inputs)
outputs = cell(1, 12);
[outputs{:}] = solver(inputs{:});
status = outputs{1};
end
