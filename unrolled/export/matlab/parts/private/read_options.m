function options = read_options(pairs)
%READ_OPTIONS Names and values, or one struct, as a struct of all options. Those without a value are empty.
known = exported();
if numel(pairs) == 1 && isstruct(pairs{1}) && isscalar(pairs{1})
    pairs = reshape([fieldnames(pairs{1}), struct2cell(pairs{1})].', 1, []);
end
options = known.defaults;
given = struct();
for at = 1:2:numel(pairs)
    name = as_char(pairs{at});
    if ~ischar(name) || ~isrow(name)
        refuse('option', 'argument %d is %s, not the name of an option; call unrolled(H, ''name'', value, ...)', ...
            at + 1, shown(name));
    end
    name = lower(name);
    if ~isfield(options, name)
        refuse('option', '%s is no option; choose from %s', shown(name), strjoin(fieldnames(options).', ', '));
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
end

function value = as_char(value)
if isa(value, 'string') && isscalar(value) && ~ismissing(value)
    value = char(value);
end
end

function check_at_most_one(given, names)
names = names(isfield(given, names));
names = names(cellfun(@(name) given.(name), names));
if numel(names) > 1
    refuse('option', '%s and %s set the same thing; leave one out', names{1:2});
end
end
