function text = part_text(name)
%PART_TEXT The bytes of a file in this folder, as characters.
file = [fileparts(mfilename('fullpath')), filesep, name];
id = fopen(file, 'r');
if id < 0
    refuse('build', '%s cannot be read; copy the whole folder again, or export again', file);
end
text = fread(id, [1, Inf], 'uint8=>char');
fclose(id);
end
