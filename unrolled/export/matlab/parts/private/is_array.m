function answer = is_array(value)
%IS_ARRAY Whether a value holds numbers, of any class and storage.
answer = isnumeric(value) || islogical(value);
end
