function serving = serving_sets(p, serving)
%SERVING_SETS Which RRHs may serve which users, as K x R x B logicals; empty if that is not given.
K = p.users;  R = p.rrhs;  B = p.instances;
if isempty(serving)
    return
end
if isnumeric(serving) && isscalar(serving) && isreal(serving) && serving >= 1 && serving == round(serving)
    gains = reshape(real(p.H).^2 + imag(p.H).^2, p.user_antennas, K, p.antennas, R, B, []);
    [~, order] = sort(reshape(sum(sum(sum(gains, 1), 3), 6), K, R, B), 2, 'descend');
    [~, places] = sort(order, 2);
    serving = places <= serving;
elseif ~(islogical(serving) || isnumeric(serving)) || ~any(cellfun(@(shape) isequal(size(serving), shape), ...
        {[K, R], [K, R, B]}))
    refuse('size', ['serving is %s; give true or false for each user and RRH, K x R or K x R x B = %s, or a ' ...
        'whole number n for each user''s n strongest RRHs'], shown(serving), shape_text([K, R, B]));
elseif nnz(serving ~= 0 & serving ~= 1)
    refuse('value', 'serving holds values other than 0 and 1; give true or false for each user and RRH');
end
serving = repmat(full(logical(serving)), [1, 1, B / size(serving, 3)]);
end
