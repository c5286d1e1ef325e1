function solve_cases()
%SOLVE_CASES Solve each struct of H and options in cases.mat, and write designs.mat.
given = load('cases.mat');
for name = fieldnames(given).'
    each = given.(name{1});
    designs.(name{1}) = unrolled(each.H, each.options);
end
save('-v7', 'designs.mat', '-struct', 'designs');
end
