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
% Behind a fixed analog stage, subcarriers have nothing in common unless the objective is a fair one.
moves_rf = ~s.given_rf && (s.rf_chains < s.antennas || s.phase_bits > 0);
s.subcarriers = 1;
if moves_rf || p.fair
    s.subcarriers = p.subcarriers;
end
s.user_antennas = p.user_antennas;
s.streams = p.streams;
s.subarray = strcmp(p.connection, 'subarray');
s.multivariate = strcmp(p.compression, 'multivariate');
s.proportional_fair = strcmp(p.objective, 'proportional_fair');
s.max_min = strcmp(p.objective, 'max_min');
s.serving = ~isempty(p.serving);
s.plain = p.plain;
end
