function warn_about(p)
%WARN_ABOUT Warn of a problem that is valid, but probably not the one that was meant.
known = exported();
A = p.user_antennas;  K = p.users;  R = p.rrhs;  B = p.instances;
gains = reshape(real(p.H).^2 + imag(p.H).^2, A, K, p.antennas, R, B, []);
snr = sum(gains, 3) .* reshape(p.power, 1, 1, 1, R, B) ./ reshape(p.noise, 1, K, 1, 1, B);

% An instance without any path says nothing about units, and nor does an infinite power.
best = max(reshape(max(snr, [], 6), [], B), [], 1);
best = sort(best(any(reshape(any(p.H, 4), [], B), 1)));
if ~isempty(best) && all(isfinite(p.power(:)))
    decibels = 10 * log10(best(ceil(end / 2)));
    if decibels < known.plausible_snr_db(1) || decibels > known.plausible_snr_db(2)
        warning('unrolled:units', ['unrolled: the units look wrong: gains of %.1e with power %g and noise %g give ' ...
            'the best link an SNR of %.0f dB; give power and noise in the units of the gains, or use power_dbm ' ...
            'and noise_dbm'], mean(gains(:)), mean(p.power(:)), mean(p.noise(:)), decibels);
    end
end

if p.fair
    if ~isempty(p.serving)
        snr = snr .* reshape(p.serving, 1, K, 1, R, B);
    end
    heard = reshape(sum(sum(sum(snr, 1), 4), 6), K, B) / p.subcarriers;
    lost = heard <= known.unreachable_snr * min(max(heard, [], 1), 1) & p.weights > 0;
    if any(lost(:))
        warning('unrolled:unreachable', ['unrolled: no RRH can reach users %s in some of the instances %s; the ' ...
            'design serves the others, but %s is next to 0 there unless those users have a weight of 0'], ...
            listed(find(any(lost, 2))), listed(find(any(lost, 1))), p.objective);
    end
end
end
