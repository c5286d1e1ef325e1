function solve_cases()
%SOLVE_CASES Solve each struct of H and options in cases.mat, cold and then from that design, and write designs.mat.
given = load('cases.mat');
for name = fieldnames(given).'
    each = given.(name{1});
    d = unrolled(each.H, each.options);
    designs.(name{1}) = d;
    % With nothing to spend, only the start can make the result a good one.
    each.options.effort = struct('starts', 1, 'layers', 0, 'steps', 0);
    cold = unrolled(each.H, each.options);
    each.options.start = d;
    warm = unrolled(each.H, each.options);
    assert(all(warm.feasible) && mean(cold.objective) < 0.999 * mean(d.objective));
    loss = 1 - warm.objective ./ d.objective;
    assert(all(loss <= 1e-4), 'the start lost %g', max(loss));
end
save('-v7', 'designs.mat', '-struct', 'designs');
end
