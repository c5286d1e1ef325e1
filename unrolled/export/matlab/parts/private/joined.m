function array = joined(parts, shape)
%JOINED A complex array from alternating real and imaginary parts.
array = reshape(complex(parts(1:2:end), parts(2:2:end)), shape);
end
