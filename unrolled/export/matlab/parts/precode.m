function W = precode(H, varargin)
%PRECODE The precoder of one fully digital transmitter without a fronthaul limit.
%   W = PRECODE(H, POWER) maximises the sum rate of y = H*W*s + noise, for
%   symbols s of unit power and norm(W, 'fro')^2 <= POWER.
%
%   H is K x M x ...: K users and M antennas. Each page, such as a subcarrier,
%   is an instance of its own. W is M x K x ..., single if H is and else
%   double. A zero row gets a zero beam.
%
%   W = PRECODE(H, POWER, NOISE) gives the noise, in the unit of POWER.
%
%   W = PRECODE(..., NAME, VALUE, ...) sets options, and so does a struct in
%   place of the pairs. An empty value means the default, here in brackets.
%
%     noise          power per user [1]
%     noise_dbm      instead of noise, which is then in watts
%     power_dbm      instead of POWER, which is then in watts
%     snr_db         instead of POWER: 10*log10(power / mean noise)
%     weights        of the users' rates [1]
%     objective      ['sum_rate'], 'energy_efficiency', 'proportional_fair',
%                    'max_min' or 'min_power', for which POWER may be Inf
%     antenna_power  a limit on each row of W, sized as POWER [none]
%     min_rates      per user, in bit/s/Hz, for max_min and min_power; where
%                    they cannot be met, all users get the largest common
%                    share of them, and a warning says so [none]
%     effort         'instant', ['fast'], 'best', or a budget as for UNROLLED
%     start          an earlier W to go on from; where it is within the power
%                    limit, the result is not below it
%     user_antennas  A; H then has K*A rows, A in a row for each user [1]
%     streams        D per user, at most A; W then has K*D columns [A]
%     user_circuit_power, chain_circuit_power
%                    per user and per antenna, for energy efficiency [1]
%
%   A power is one number, or one for each page. A value per user is one
%   number, a vector of K, or K x ... with a column for each page.
%
%   The first call for each size builds a MEX file and keeps it, as UNROLLED
%   does. Errors count the pages as H(:, :, n) does.
%
%   Example:
%     H = (randn(4, 8, 100) + 1i*randn(4, 8, 100)) / sqrt(2);
%     W = precode(H, 10);
%     abs(H(:, :, 1) * W(:, :, 1))
%
%   See also UNROLLED.

if nargin < 1
    refuse('channel', 'H is missing; call W = precode(H, power), or see help precode');
end
if ~is_array(H) || isempty(H)
    refuse('channel', 'H is %s; give numbers of size K x M x ..., with a row for each user', shown(H));
end
try
    options = read_options(varargin, {'power', 'noise'}, {'power', 'power_dbm', 'snr_db', 'noise', 'noise_dbm', ...
        'weights', 'objective', 'effort', 'start', 'user_antennas', 'streams', 'user_circuit_power', ...
        'chain_circuit_power', 'antenna_power', 'min_rates'});
    warn_of_pairs(H);
    shape = size(H);
    pages = shape(3:end);
    if numel(pages) > 1
        H = H(:, :, :);
    end
    start = options.start;
    options.start = [];
    p = checked_problem(H, flattened(options, pages), true);
    p.capacity(:) = Inf;
    if ~isempty(p.min_rates) && ~any(strcmp(p.objective, {'max_min', 'min_power'}))
        refuse('option', 'precode takes min_rates only for max_min and min_power; call unrolled for %s', p.objective);
    end
    M = p.antennas;  beams = p.users * p.streams;
    if ~isempty(start) && ~has_shape(start, [M, beams, pages])
        refuse('size', 'start is %s; give an earlier W, of size %s', shown(start), shape_text([M, beams, pages]));
    end
    warn_about(p);
    if ~isempty(start)
        start = finite_array('start', 'value', reshape(full(start), M, beams, []), 3);
        p.start.digital = reshape(start, M, beams, 1, []);
    end
    found = solve_in_slices(p);
    if any(found.status)
        warning('unrolled:min_rates', ['unrolled: min_rates are missed in instances %s, where the users get the ' ...
            'largest common share of them'], listed(find(found.status)));
    end
    W = reshape(permute(joined(found.digital, [beams, M, p.instances]), [2 1 3]), [M, beams, pages]);
    if isa(H, 'single')
        W = single(W);
    end
catch failure
    raise_again(failure);
end
end

function options = flattened(options, pages)
% Values for each page get one axis for all pages. WITH_LIMITS refuses any other size.
for name = {'power', 'power_dbm', 'snr_db', 'antenna_power'}
    value = options.(name{1});
    shape = size(value);
    if is_array(value) && isequal(shape(shape ~= 1), pages(pages ~= 1))
        options.(name{1}) = reshape(value, 1, []);
    end
end
for name = {'noise', 'noise_dbm', 'weights', 'min_rates'}
    value = options.(name{1});
    if numel(pages) > 1 && has_shape(value, [size(value, 1), pages])
        options.(name{1}) = value(:, :);
    end
end
end
