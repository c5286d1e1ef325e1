function write_text(file, text)
%WRITE_TEXT Write characters as bytes.
id = fopen(file, 'w');
written = id >= 0 && fwrite(id, text, 'uint8') == numel(text);
if id < 0 || fclose(id) ~= 0 || ~written
    refuse('cache', '%s cannot be written; check its permissions and the free space', file);
end
end
