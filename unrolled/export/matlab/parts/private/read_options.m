function options = read_options(inputs, leading, taken)
%READ_OPTIONS The arguments after H as a struct of all options. Those without a value are empty.
%   Numbers at the front are the options LEADING. Names and values follow, or one struct. Only those TAKEN may be set.
known = exported();
if nargin < 3
    taken = fieldnames(known.defaults).';
end
count = 0;
while count < min(numel(leading), numel(inputs)) && is_array(inputs{count + 1})
    count = count + 1;
end
pairs = inputs(count + 1:end);
if numel(pairs) == 1 && isstruct(pairs{1}) && isscalar(pairs{1})
    pairs = reshape([fieldnames(pairs{1}), struct2cell(pairs{1})].', 1, []);
end
for at = count:-1:1
    pairs = [leading(at), inputs(at), pairs]; %#ok<AGROW>
end
options = known.defaults;
given = struct();
for at = 1:2:numel(pairs)
    name = as_char(pairs{at});
    if ~ischar(name) || ~isrow(name)
        refuse('option', 'argument %d is %s, not the name of an option; give options as ''name'', value', ...
            at + 1 - count, shown(name));
    end
    name = lower(name);
    if ~isfield(options, name)
        refuse('option', '%s is no option; choose from %s', shown(name), strjoin(taken, ', '));
    elseif ~any(strcmp(name, taken))
        refuse('option', 'precode has no option %s; call unrolled for it', name);
    end
    if at == numel(pairs)
        refuse('option', '%s has no value; give one after its name', name);
    end
    value = as_char(pairs{at + 1});
    given.(name) = ~isempty(value);
    if given.(name)
        options.(name) = value;
    else
        options.(name) = known.defaults.(name);
    end
end
check_at_most_one(given, {'power', 'power_dbm', 'snr_db'});
check_at_most_one(given, {'noise', 'noise_dbm'});
if any(strcmp('power', leading)) && isempty(set_among(given, {'power', 'power_dbm', 'snr_db'}))
    refuse('option', 'the transmit power is missing; call precode(H, power), or give power_dbm or snr_db');
end
end

function value = as_char(value)
if isa(value, 'string') && isscalar(value) && ~ismissing(value)
    value = char(value);
end
end

function names = set_among(given, names)
names = names(isfield(given, names));
names = names(cellfun(@(name) given.(name), names));
end

function check_at_most_one(given, names)
names = set_among(given, names);
if numel(names) > 1
    refuse('option', '%s and %s set the same thing; leave one out', names{1:2});
end
end
