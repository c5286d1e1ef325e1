function text = char(object)
text = object.text;
end
