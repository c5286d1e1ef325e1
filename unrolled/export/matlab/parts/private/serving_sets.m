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
end
serving = checked_mask('serving', serving, [K, R, B], 'K x R', 'a whole number n for each user''s n strongest RRHs');
if ~isempty(p.min_rates)
    lost = p.min_rates > 0 & ~reshape(any(serving, 2), K, B);
    if any(lost(:))
        refuse('value', ['users %s have a minimum rate, but no RRH serves them in some of the instances %s; add an ' ...
            'RRH to their serving sets, or set their min_rates to 0'], listed(find(any(lost, 2))), ...
            listed(find(any(lost, 1))));
    end
end
end
