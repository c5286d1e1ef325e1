function text = shape_text(shape)
%SHAPE_TEXT Sizes as in '4 x 20'.
text = sprintf(' x %d', shape);
text = text(4:end);
end
