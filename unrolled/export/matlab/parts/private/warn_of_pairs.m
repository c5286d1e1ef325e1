function warn_of_pairs(H)
%WARN_OF_PAIRS Warn if H looks like I and Q: real integers whose first or last of three or more axes has length 2.
shape = size(H);
if isinteger(H) && isreal(H) && numel(shape) > 2 && (shape(1) == 2 || shape(end) == 2)
    warning('unrolled:pairs', ['unrolled: H holds real integers and is %s, and each was read as a whole channel ' ...
        'gain; if an axis of length 2 holds I and Q, pass complex(double(I), double(Q)), and otherwise double(H)'], ...
        shape_text(shape));
end
end
