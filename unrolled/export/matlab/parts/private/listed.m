function text = listed(indices)
%LISTED The first few indices, for a message.
most = 20;
text = sprintf(', %d', indices(1:min(end, most)));
text = text(3:end);
if numel(indices) > most
    text = sprintf('%s and %d more', text, numel(indices) - most);
end
end
