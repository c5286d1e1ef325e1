function s = signature_of(p)
%SIGNATURE_OF All that is fixed when a solver is built, like Python's Signature. Each field becomes a macro in C.
s.users = p.users;
s.rrhs = p.rrhs;
s.antennas = p.antennas;
s.rf_chains = p.rf_chains;
s.given_rf = ~isempty(p.rf);
s.given_error = ~isempty(p.error);
s.phase_bits = p.phase_bits;
if s.given_rf   % it is on its grid already
    s.phase_bits = 0;
end
% Behind a fixed analog stage, subcarriers have nothing in common unless they share rates or limits.
moves_rf = ~s.given_rf && (s.rf_chains < s.antennas || s.phase_bits > 0 || ~isempty(p.mask));
pooled = p.pooled && p.subcarriers > 1;
s.subcarriers = 1;
if moves_rf || p.fair || pooled || ~isempty(p.min_rates)
    s.subcarriers = p.subcarriers;
end
s.user_antennas = p.user_antennas;
s.streams = p.streams;
s.subarray = strcmp(p.connection, 'subarray');
s.multivariate = strcmp(p.compression, 'multivariate');
s.proportional_fair = strcmp(p.objective, 'proportional_fair');
s.max_min = strcmp(p.objective, 'max_min');
s.serving = ~isempty(p.serving);
s.masked = ~isempty(p.mask);
s.antenna_power = ~isempty(p.antenna_power);
s.total_power = ~isempty(p.total_power);
s.min_rates = ~isempty(p.min_rates);
s.pooled = pooled;
s.min_power = strcmp(p.objective, 'min_power');
% As in Python, which says why pooled energy efficiency is left out.
has_targets = s.max_min || s.min_power;
s.digital = ~moves_rf && ~s.given_rf && (has_targets || ~s.min_rates) && all(isinf(p.capacity(:))) && ...
    ~(pooled && strcmp(p.objective, 'energy_efficiency'));
s.plain = p.plain && s.digital;   % only W is wanted
end
