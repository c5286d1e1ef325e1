function text = shown(value)
%SHOWN Any value in a few words, for a message.
if ischar(value) && isrow(value) && numel(value) <= 60
    value(value < 32) = ' ';
    text = ['''' value ''''];
elseif isnumeric(value) && isscalar(value)
    text = num2str(full(double(value)), 10);
else
    text = sprintf('a %s %s', shape_text(size(value)), class(value));
end
end
