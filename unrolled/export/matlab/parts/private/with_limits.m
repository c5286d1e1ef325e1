function p = with_limits(p, options)
%WITH_LIMITS Add power and capacity (R x B), noise and weights (K x B) the further limits and the total circuit power.
per_rrh = @(name) per_item(name, options.(name), p.rrhs, p.instances, 'RRH');
per_user = @(name) per_item(name, options.(name), p.users, p.instances, 'user');
linear = @(decibels) 10 .^ (decibels / 10);

if isempty(options.noise_dbm)
    p.noise = positive('noise', per_user('noise'));
else
    p.noise = positive('the noise from noise_dbm', linear(per_user('noise_dbm')) / 1000);
end
if ~isempty(options.power_dbm)
    p.power = positive('the power from power_dbm', linear(per_rrh('power_dbm')) / 1000);
elseif ~isempty(options.snr_db)
    p.power = positive('the power from snr_db', linear(per_rrh('snr_db')) * mean(p.noise(:)));
else
    admitted = {'', 'infinite'};
    p.power = positive('power', per_rrh('power'), admitted{1 + strcmp(p.objective, 'min_power')});
end
p.capacity = positive('capacity', per_rrh('capacity'), 'infinite');
p.weights = positive('weights', per_user('weights'), 'zero');
if ~all(any(p.weights, 1))
    refuse('value', 'all weights are zero; give at least one user a weight above zero');
end

[p.antenna_power, p.total_power, p.min_rates] = deal(zeros(0, p.instances));
if ~isempty(options.antenna_power)
    p.antenna_power = positive('antenna_power', per_rrh('antenna_power'), 'infinite');
end
if ~isempty(options.total_power)
    p.total_power = per_item('total_power', options.total_power, 1, p.instances, 'system');
    p.total_power = positive('total_power', p.total_power, 'infinite');
end
if ~isempty(options.min_rates)
    p.min_rates = positive('min_rates', per_user('min_rates'), 'zero');
end
if strcmp(p.objective, 'min_power') && ~all(any(p.min_rates, 1))
    refuse('option', 'min_power needs min_rates, or it would send nothing; give each instance a rate above zero');
end
if ~(islogical(options.pooled) || isnumeric(options.pooled)) || ~isscalar(options.pooled) || ...
        ~any(options.pooled == [0 1])
    refuse('value', 'pooled is %s; set it to true or false', shown(options.pooled));
end
p.pooled = logical(options.pooled);

chains = p.rf_chains * p.rrhs;
if ~isempty(p.mask)
    chains = sum(reshape(any(p.mask, 1), [], p.instances), 1);
end
p.circuit_power = p.users * one_power('user_circuit_power', options) + ...
    chains * one_power('chain_circuit_power', options);
if strcmp(p.objective, 'energy_efficiency') && ~all(p.circuit_power)
    refuse('value', 'energy efficiency has no maximum without circuit power; set one of them above zero');
end
end

function value = one_power(name, options)
if ~isscalar(options.(name))
    refuse('size', '%s is %s; give one number', name, shown(options.(name)));
end
value = positive(name, real_numbers(name, options.(name)), 'zero');
end

function values = per_item(name, value, count, instances, item)
% A vector is never one value per instance, or its meaning would change where B happens to equal the count.
shared = numel(value) == 1 || (isvector(value) && numel(value) == count);
if is_array(value) && ~shared && ~isequal(size(value), [count, instances])
    refuse('size', '%s is %s; give one number, one per %s (%d), or a column of those per instance (%d x %d)', ...
        name, shown(value), item, count, count, instances);
end
values = real_numbers(name, value);
if shared
    values = values(:) + zeros(count, instances);
end
end

function value = real_numbers(name, value)
if ~is_array(value) || ~isreal(value) || nnz(isnan(value))
    refuse('value', '%s is %s; give real numbers without NaN', name, shown(value));
end
value = full(double(value));
end

function values = positive(name, values, admitted)
% ADMITTED lets 'zero' or 'infinite' pass too.
if nargin < 3
    admitted = '';
end
least = min(values(:));
if least < 0 && strcmp(admitted, 'zero')
    refuse('value', '%s holds %g; every value must be zero or more', name, least);
elseif least <= 0 && ~strcmp(admitted, 'zero')
    refuse('value', '%s holds %g; every value must be above zero, in linear units', name, least);
elseif any(isinf(values(:))) && ~strcmp(admitted, 'infinite')
    refuse('value', '%s is infinite; give a finite value', name);
end
end
